// Reads the solver's headers, each at its level. See levels.hpp.
#pragma once

#include "odevar/compiling/levels.hpp"

ODEVAR_BEGIN_HOT
#include "odevar/model/operation.hpp"
#include "odevar/numerics/workers.hpp"
ODEVAR_END_LEVEL

ODEVAR_BEGIN_COLD
#include "odevar/model/derivatives.hpp"
#include "odevar/model/program.hpp"
#include "odevar/model/symbol.hpp"
#include "odevar/numerics/sorting.hpp"
ODEVAR_END_LEVEL

ODEVAR_BEGIN_HOT
#include "odevar/model/model.hpp"
#include "odevar/model/tape.hpp"
#include "odevar/solver/settings.hpp"
ODEVAR_END_LEVEL

ODEVAR_BEGIN_COLD
#include "odevar/model/anatomy.hpp"
#include "odevar/model/make_tape.hpp"
#include "odevar/solver/elimination.hpp"
ODEVAR_END_LEVEL

ODEVAR_BEGIN_HOT
#include "odevar/solver/relay.hpp"
ODEVAR_END_LEVEL
