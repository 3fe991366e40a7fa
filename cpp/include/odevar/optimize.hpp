// The best fit of a problem in one call. optimize/optimum.hpp declares it.
#pragma once

#include "odevar/fit.hpp"

ODEVAR_BEGIN_COLD
#include "odevar/optimize/modes.hpp"
#include "odevar/optimize/optimum.hpp"
ODEVAR_END_LEVEL
