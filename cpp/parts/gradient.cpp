#define ODEVAR_PART ODEVAR_PART_GRADIENT
#include "odevar/gradient/accurate_gradient.hpp"
