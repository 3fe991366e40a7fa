#define ODEVAR_PART ODEVAR_PART_SAMPLER
#include "odevar/fitting/around_optimum.hpp"
#include "odevar/population.hpp"
