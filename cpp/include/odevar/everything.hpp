// All of the core, with what only the Python package uses.
#pragma once

#include "odevar/odevar.hpp"
#include "odevar/population.hpp"
// After the calls, whose headers set the levels of optimisation.
#include "odevar/fitting/around_optimum.hpp"
#include "odevar/fitting/examination.hpp"
#include "odevar/fitting/noisy_optimum.hpp"
#include "odevar/fitting/population.hpp"
#include "odevar/fitting/strategy.hpp"
#include "odevar/gradient/accurate_gradient.hpp"
#include "odevar/likelihood/trajectories.hpp"
#include "odevar/optimize/examination.hpp"
#include "odevar/optimize/quantity_profile.hpp"
#include "odevar/posterior/effect_scores.hpp"
#include "odevar/posterior/new_subject.hpp"
#include "odevar/posterior/residuals.hpp"
#include "odevar/random/halving.hpp"
