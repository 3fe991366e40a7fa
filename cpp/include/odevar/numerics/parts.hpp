// The core is header-only, but can be compiled once, in parts, for several binaries to share.
//
// A function that leads to much code is declared where it belongs, and is defined at the end of its
// header, as ODEVAR_ENTRY, under `#if ODEVAR_DEFINES(its part)`. With ODEVAR_COMPILED, only the
// translation unit whose ODEVAR_PART names that part compiles it.
#pragma once

#define ODEVAR_PART_MODEL 1
#define ODEVAR_PART_SOLVER 2
#define ODEVAR_PART_LIKELIHOOD 3
#define ODEVAR_PART_GRADIENT 4
#define ODEVAR_PART_POSTERIOR 5
#define ODEVAR_PART_OPTIMIZE 6
#define ODEVAR_PART_SAMPLER 7
#define ODEVAR_PART_OPTIMUM 8

#ifdef ODEVAR_COMPILED
#define ODEVAR_ENTRY
#define ODEVAR_DEFINES(part) (ODEVAR_PART == ODEVAR_PART_##part)
#else
#define ODEVAR_ENTRY inline
#define ODEVAR_DEFINES(part) 1
#endif
