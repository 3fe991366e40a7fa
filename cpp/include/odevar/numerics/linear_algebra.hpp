// Eigen's matrices hold what is off the hot path. See dense.hpp for their products and factors.
#pragma once

// First, so that the intrinsics are included with their warnings settled.
#include "odevar/numerics/pack.hpp"

// These kernels are slow to compile, and GCC 12 warns of them.
#ifndef EIGEN_USE_AVX512_TRSM_KERNELS
#define EIGEN_USE_AVX512_TRSM_KERNELS 0
#endif
// Released programs may count on the first. Reading it costs next to nothing.
#include <Eigen/Cholesky>
#include <Eigen/Core>
