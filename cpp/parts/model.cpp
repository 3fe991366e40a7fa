#define ODEVAR_PART ODEVAR_PART_MODEL
#include "odevar/model/anatomy.hpp"
