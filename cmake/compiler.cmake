# Instruction sets and flags for our own binaries and the ready-built library. None of this reaches
# users of odevar::odevar.

include(CheckCXXSourceRuns)
include(CheckCXXSymbolExists)

set(features_baseline "")
set(features_avx2 avx2 fma popcnt)
set(features_avx512 ${features_avx2} avx512f avx512dq avx512vl avx512bw)

set(vector_bytes_baseline 16)
set(vector_bytes_avx2 32)
set(vector_bytes_avx512 64)

set(instruction_sets baseline)
check_cxx_symbol_exists(__x86_64__ "" ODEVAR_X86_64)
if(ODEVAR_X86_64)
  list(APPEND instruction_sets avx2 avx512)
endif()

set(runnable_sets baseline)
if(ODEVAR_X86_64 AND NOT CMAKE_CROSSCOMPILING)
  foreach(isa avx2 avx512)
    list(TRANSFORM features_${isa} REPLACE "(.+)" "!__builtin_cpu_supports(\"\\1\")"
         OUTPUT_VARIABLE missing)
    list(JOIN missing " || " missing)
    check_cxx_source_runs("int main() { return ${missing}; }" ODEVAR_RUNS_${isa})
    if(ODEVAR_RUNS_${isa})
      list(APPEND runnable_sets ${isa})
    endif()
  endforeach()
endif()
list(GET runnable_sets -1 best_set)

if(ODEVAR_ISA STREQUAL "best")
  set(chosen_set ${best_set})
elseif(ODEVAR_ISA IN_LIST instruction_sets)
  set(chosen_set ${ODEVAR_ISA})
else()
  list(JOIN instruction_sets ", " choices)
  message(FATAL_ERROR "ODEVAR_ISA is '${ODEVAR_ISA}'. Choose from best, ${choices}.")
endif()

# Unoptimised code gains nothing from forced inlining, which takes a quarter of GCC's time on it.
set(no_optimisation -O0 $<$<CXX_COMPILER_ID:GNU>:-Dalways_inline=>)

function(odevar_configure_binary target isa)
  list(TRANSFORM features_${isa} PREPEND -m OUTPUT_VARIABLE isa_flags)
  target_link_libraries(${target} PRIVATE odevar::odevar)
  # -O3 and link-time optimisation cost compile time, and the hot loops are vectorised by hand.
  target_compile_options(${target} PRIVATE ${isa_flags} $<$<NOT:$<CONFIG:Debug>>:-O2>
                         -fno-math-errno -Wall -Wextra $<$<BOOL:${ODEVAR_WERROR}>:-Werror>)
  # GCC otherwise spends seconds collecting its own garbage.
  target_compile_options(${target} PRIVATE $<$<CXX_COMPILER_ID:GNU>:--param=ggc-min-heapsize=1000000>)
  # Eigen is off the hot path. Its own threads would make results depend on the thread count.
  target_compile_definitions(${target} PRIVATE EIGEN_DONT_VECTORIZE EIGEN_DONT_PARALLELIZE
                             $<$<NOT:$<CONFIG:Debug>>:NDEBUG>)
  # A user's Eigen is vectorised, and shares matrices with the ready-built library.
  target_compile_definitions(${target} PRIVATE EIGEN_MAX_ALIGN_BYTES=${vector_bytes_${isa}}
                                               EIGEN_MAX_STATIC_ALIGN_BYTES=${vector_bytes_${isa}})
  set_target_properties(${target} PROPERTIES INTERPROCEDURAL_OPTIMIZATION OFF
                        CXX_VISIBILITY_PRESET hidden VISIBILITY_INLINES_HIDDEN ON)
endfunction()

# Each source would otherwise read the core's headers again.
function(odevar_compile_as_one target)
  set_target_properties(${target} PROPERTIES UNITY_BUILD ON UNITY_BUILD_BATCH_SIZE 0)
endfunction()

# The core for `isa`, as the target odevar-core-${isa}. It is built once for all that use it.
function(odevar_add_core isa)
  if(TARGET odevar-core-${isa})
    return()
  endif()
  set(parts solving.cpp sampler.cpp random.cpp optimize.cpp)
  list(TRANSFORM parts PREPEND "${PROJECT_SOURCE_DIR}/cpp/parts/")
  add_library(odevar-core-${isa} OBJECT EXCLUDE_FROM_ALL ${parts})
  odevar_configure_binary(odevar-core-${isa} ${isa})
  target_compile_definitions(odevar-core-${isa} PUBLIC ODEVAR_COMPILED)
  # The optimiser spends its time in the solver, and has the most code.
  set_source_files_properties("${PROJECT_SOURCE_DIR}/cpp/parts/optimize.cpp" PROPERTIES
                              COMPILE_OPTIONS "$<$<NOT:$<CONFIG:Debug>>:-O1;$<$<CXX_COMPILER_ID:GNU>:-finline-small-functions>>")
  set_target_properties(odevar-core-${isa} PROPERTIES POSITION_INDEPENDENT_CODE ON)
endfunction()

# Compiles the further arguments against the core for `isa`. Their options go on the target
# `${target}-own`. Of an inline function that both hold, the linker keeps the first copy, so the
# core's objects come first, and among those the fully optimised.
function(odevar_use_core target isa)
  odevar_add_core(${isa})
  add_library(${target}-own OBJECT EXCLUDE_FROM_ALL ${ARGN})
  odevar_configure_binary(${target}-own ${isa})
  odevar_compile_as_one(${target}-own)
  target_compile_definitions(${target}-own PRIVATE ODEVAR_COMPILED ODEVAR_PART=0)
  set_target_properties(${target}-own PROPERTIES POSITION_INDEPENDENT_CODE ON)
  target_sources(${target} PRIVATE $<TARGET_OBJECTS:odevar-core-${isa}>
                                   $<TARGET_OBJECTS:${target}-own>)
  target_link_libraries(${target} PRIVATE odevar::odevar)
endfunction()
