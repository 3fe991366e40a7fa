#define ODEVAR_PART ODEVAR_PART_RANDOM

#include "odevar/fitting/gaussian_check.hpp"
#include "odevar/fitting/noisy_optimum.hpp"
#include "odevar/random/halving.hpp"
