// Reads the filter's headers, each at its level. See levels.hpp.
#pragma once

#include "odevar/compiling/solving.hpp"

ODEVAR_BEGIN_HOT
#include "odevar/numerics/draws.hpp"
#include "odevar/problem/problem.hpp"
ODEVAR_END_LEVEL

ODEVAR_BEGIN_COLD
#include "odevar/observation/linear_gaussian.hpp"
#include "odevar/problem/relative_reads.hpp"
ODEVAR_END_LEVEL

ODEVAR_BEGIN_HOT
#include "odevar/filter/filter.hpp"
#include "odevar/problem/sets.hpp"
ODEVAR_END_LEVEL
