# odevar::compiled: the core ready built, for one instruction set, whose flags it passes on.

odevar_add_core(${chosen_set})
add_library(odevar-compiled STATIC $<TARGET_OBJECTS:odevar-core-${chosen_set}>)
add_library(odevar::compiled ALIAS odevar-compiled)
set_target_properties(odevar-compiled PROPERTIES OUTPUT_NAME odevar EXPORT_NAME compiled
                                                 LINKER_LANGUAGE CXX)
target_link_libraries(odevar-compiled INTERFACE odevar)
target_compile_definitions(odevar-compiled INTERFACE ODEVAR_COMPILED)
list(TRANSFORM features_${chosen_set} PREPEND -m OUTPUT_VARIABLE isa_flags)
target_compile_options(odevar-compiled INTERFACE "$<$<COMPILE_LANGUAGE:CXX>:${isa_flags}>")
if(NOT ODEVAR_COMPILED AND NOT ODEVAR_TESTS)
  set_target_properties(odevar-compiled PROPERTIES EXCLUDE_FROM_ALL ON)
endif()
