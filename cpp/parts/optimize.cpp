#define ODEVAR_PART ODEVAR_PART_OPTIMIZE
#include "odevar/optimize/examination.hpp"
#include "odevar/optimize/modes.hpp"
#include "odevar/optimize/optimum.hpp"
#include "odevar/optimize/population.hpp"
#include "odevar/optimize/quantity_profile.hpp"
#include "odevar/posterior/pooled.hpp"
#include "odevar/posterior/prior_density.hpp"
