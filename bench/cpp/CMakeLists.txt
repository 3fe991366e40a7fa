add_executable(odevar-bench)
odevar_use_core(odevar-bench ${chosen_set} main.cpp)
set_target_properties(odevar-bench PROPERTIES RUNTIME_OUTPUT_DIRECTORY "${PROJECT_BINARY_DIR}")

# Only on request, and header-only at -O3, as a user would build it.
function(odevar_add_race name source)
  add_executable(${name} EXCLUDE_FROM_ALL ${source})
  odevar_configure_binary(${name} ${chosen_set})
  target_compile_options(${name} PRIVATE -O3)
  set_target_properties(${name} PROPERTIES RUNTIME_OUTPUT_DIRECTORY "${PROJECT_BINARY_DIR}")
endfunction()

odevar_add_race(odevar-odeint odeint.cpp)  # needs Boost's headers
odevar_add_race(odevar-banded banded.cpp)
if(ODEVAR_RELEASED_HEADERS)
  odevar_add_race(odevar-banded-released banded.cpp)
  target_include_directories(odevar-banded-released BEFORE PRIVATE "${ODEVAR_RELEASED_HEADERS}")
  target_compile_definitions(odevar-banded-released PRIVATE WITHOUT_TAPES)
endif()

if(ODEVAR_TESTS)
  add_test(NAME bench COMMAND "${CMAKE_COMMAND}" "-DBENCH=$<TARGET_FILE:odevar-bench>"
                              "-DEMULATOR=${CMAKE_CROSSCOMPILING_EMULATOR}" -P
                              "${PROJECT_SOURCE_DIR}/tests/cpp/test_bench.cmake")
endif()
