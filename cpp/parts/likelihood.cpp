#define ODEVAR_PART ODEVAR_PART_LIKELIHOOD
#include "odevar/filter/filter.hpp"
#include "odevar/filter/grid.hpp"
#include "odevar/filter/trajectories.hpp"
#include "odevar/likelihood/amplification.hpp"
