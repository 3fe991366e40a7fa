#define ODEVAR_PART ODEVAR_PART_SAMPLER
#include "odevar/fit.hpp"
