// Reads the headers of fit and optimize, each at its level. See levels.hpp.
#pragma once

#include "odevar/compiling/filtering.hpp"

ODEVAR_BEGIN_HOT
#include "odevar/gradient/accurate_gradient.hpp"
#include "odevar/likelihood/paired_solves.hpp"
#include "odevar/posterior/plain_likelihood.hpp"
#include "odevar/smc/sampler.hpp"
ODEVAR_END_LEVEL

ODEVAR_BEGIN_COLD
#include "odevar/fitting/examination.hpp"
#include "odevar/fitting/strategy.hpp"
#include "odevar/posterior/joint_prior.hpp"
ODEVAR_END_LEVEL
