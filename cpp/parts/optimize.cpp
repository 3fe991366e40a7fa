#define ODEVAR_PART ODEVAR_PART_OPTIMIZE
#include "odevar/optimize/modes.hpp"
#include "odevar/optimize/optimum.hpp"
#include "odevar/optimize/population.hpp"
