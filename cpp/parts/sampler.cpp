#define ODEVAR_PART ODEVAR_PART_SAMPLER
#include "odevar/fit.hpp"
#include "odevar/fitting/around_optimum.hpp"
