#define ODEVAR_PART ODEVAR_PART_OPTIMUM
#include "odevar/fitting/around_optimum.hpp"
#include "odevar/optimize/examination.hpp"
#include "odevar/optimize/quantity_profile.hpp"
