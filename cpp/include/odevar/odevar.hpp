// Every call.
#pragma once

#include "odevar/population.hpp"
#include "odevar/smooth.hpp"
#include "odevar/solve.hpp"
#include "odevar/tune.hpp"

ODEVAR_BEGIN_COLD
#include "odevar/likelihood/trajectories.hpp"
#include "odevar/optimize/profile.hpp"
ODEVAR_END_LEVEL
