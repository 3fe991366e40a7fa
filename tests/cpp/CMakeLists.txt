include(CheckCXXSourceCompiles)

# Header-only, as users compile the core.
function(odevar_add_tests name isa)
  add_executable(${name} main.cpp ${ARGN})
  odevar_configure_binary(${name} ${isa})
  odevar_compile_as_one(${name})
  target_compile_options(${name} PRIVATE -UNDEBUG)
  target_include_directories(${name} PRIVATE .)
  if(isa IN_LIST runnable_sets)
    add_test(NAME ${name} COMMAND ${name})
  endif()
endfunction()

file(GLOB_RECURSE all_tests CONFIGURE_DEPENDS test_*.cpp)
# These cover the code that is written separately for each instruction set.
set(numerics_tests numerics/test_elementary.cpp numerics/test_special.cpp numerics/test_random.cpp
                   numerics/test_path_draws.cpp particles/test_resampling.cpp)

# On the very objects that Python loads.
add_executable(tests-${chosen_set})
odevar_use_core(tests-${chosen_set} ${chosen_set} main.cpp ${all_tests})
target_include_directories(tests-${chosen_set}-own PRIVATE .)
target_compile_options(tests-${chosen_set}-own PRIVATE $<$<NOT:$<CONFIG:Debug>>:-O1>)
add_test(NAME tests-${chosen_set} COMMAND tests-${chosen_set})

foreach(isa IN LISTS instruction_sets)
  if(NOT isa STREQUAL chosen_set)
    odevar_add_tests(tests-numerics-${isa} ${isa} ${numerics_tests})
  endif()
endforeach()

set(sanitizers -fsanitize=address,undefined,float-cast-overflow -fno-sanitize-recover=all)
if(CMAKE_SYSTEM_NAME STREQUAL "Linux")
  # Newer kernels can load a relocatable program where GCC 12's sanitizer keeps its heap.
  list(APPEND sanitizers -no-pie)
endif()
set(CMAKE_REQUIRED_LINK_OPTIONS ${sanitizers})
check_cxx_source_compiles("int main() {}" ODEVAR_HAS_SANITIZERS)
if(ODEVAR_HAS_SANITIZERS)
  odevar_add_tests(tests-sanitized ${chosen_set} ${all_tests})
  target_link_options(tests-sanitized PRIVATE ${sanitizers})
  list(REMOVE_ITEM sanitizers -no-pie)
  # Optimising instrumented code takes far longer than it saves.
  target_compile_options(tests-sanitized PRIVATE ${sanitizers} ${no_optimisation} -g1)
  # Its one unit takes minutes. ctest builds it, so that other tests need not wait.
  set_target_properties(tests-sanitized PROPERTIES EXCLUDE_FROM_ALL ON)
  add_test(NAME build-sanitized COMMAND "${CMAKE_COMMAND}" --build "${CMAKE_BINARY_DIR}"
                                        --target tests-sanitized --parallel 1)
  set_tests_properties(build-sanitized PROPERTIES FIXTURES_SETUP sanitized)
  if(TEST tests-sanitized)
    set_tests_properties(tests-sanitized PROPERTIES FIXTURES_REQUIRED sanitized)
  endif()
elseif(ODEVAR_WERROR)
  message(FATAL_ERROR "The address and undefined-behaviour sanitizers are not installed.")
else()
  message(WARNING "The sanitizers are not installed, so the tests will run without them.")
endif()
