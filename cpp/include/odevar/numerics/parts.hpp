// The core is header-only, but can be compiled once, in parts, for several binaries to share.
//
// A function that leads to much code is declared where it belongs, and is defined at the end of its
// header, as ODEVAR_ENTRY, under `#if ODEVAR_DEFINES(its part)`. With ODEVAR_COMPILED, only the
// translation unit whose ODEVAR_PART names that part compiles it. A user of the ready-built library
// defines no ODEVAR_PART, and our own programs define it as 0.
#pragma once

// They are few, as each must read the headers again.
#define ODEVAR_PART_SOLVING 1   // up to the likelihood, its gradient and the filter
#define ODEVAR_PART_OPTIMIZE 2  // with the posterior
#define ODEVAR_PART_SAMPLER 3   // with the whole fit
#define ODEVAR_PART_RANDOM 4    // random paths, and all that is found by their particles

#if defined(ODEVAR_COMPILED) && !defined(ODEVAR_PART)
#define ODEVAR_ENTRY
#define ODEVAR_DEFINES(part) 0
#elif defined(ODEVAR_COMPILED)
#define ODEVAR_ENTRY
#define ODEVAR_DEFINES(part) (ODEVAR_PART == ODEVAR_PART_##part)
#else
#define ODEVAR_ENTRY inline
#define ODEVAR_DEFINES(part) 1
#endif

// See compiling/levels.hpp. Before GCC 12, the pragma would discard the user's other options.
#if __GNUC__ >= 12 && !defined(__clang__) && defined(__OPTIMIZE__) && \
    !defined(__OPTIMIZE_SIZE__) && !defined(ODEVAR_COMPILED)
#define ODEVAR_BEGIN_HOT _Pragma("GCC push_options") _Pragma("GCC optimize(\"O2\")")
#define ODEVAR_BEGIN_COLD _Pragma("GCC push_options") _Pragma("GCC optimize(\"O1\")")
#define ODEVAR_END_LEVEL _Pragma("GCC pop_options")
#else
#define ODEVAR_BEGIN_HOT
#define ODEVAR_BEGIN_COLD
#define ODEVAR_END_LEVEL
#endif
