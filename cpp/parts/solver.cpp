#define ODEVAR_PART ODEVAR_PART_SOLVER
#include "odevar/solver/relay.hpp"
