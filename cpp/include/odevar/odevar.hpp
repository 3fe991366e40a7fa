// Every call.
#pragma once

#include "odevar/fit.hpp"
#include "odevar/smooth.hpp"
#include "odevar/solve.hpp"
#include "odevar/tune.hpp"

// These would take a user of the ready-built library longer to read than all the rest.
#if !defined(ODEVAR_COMPILED) || defined(ODEVAR_PART)
#include "odevar/population.hpp"

ODEVAR_BEGIN_COLD
#include "odevar/likelihood/trajectories.hpp"
#include "odevar/optimize/profile.hpp"
ODEVAR_END_LEVEL
#endif
