// Eigen does the dense algebra that is off the hot path.
#pragma once

// First, so that the intrinsics are included with their warnings settled.
#include "odevar/numerics/pack.hpp"

// These kernels are slow to compile, and GCC 12 warns of them.
#ifndef EIGEN_USE_AVX512_TRSM_KERNELS
#define EIGEN_USE_AVX512_TRSM_KERNELS 0
#endif
#include <Eigen/Cholesky>
#include <Eigen/Core>
