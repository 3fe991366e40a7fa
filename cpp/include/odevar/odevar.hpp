// All of odevar's C++ core.
#pragma once

#include "odevar/inference/filter.hpp"
#include "odevar/inference/fit.hpp"
#include "odevar/inference/grid.hpp"
#include "odevar/inference/trajectories.hpp"
#include "odevar/model/functor.hpp"
#include "odevar/model/tape.hpp"
#include "odevar/observation/linear_gaussian.hpp"
