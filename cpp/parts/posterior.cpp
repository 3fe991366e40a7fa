#define ODEVAR_PART ODEVAR_PART_POSTERIOR
#include "odevar/posterior/pooled.hpp"
#include "odevar/posterior/prior_density.hpp"
