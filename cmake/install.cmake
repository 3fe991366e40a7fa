# Installs the headers and the files behind find_package(odevar). In a wheel, the prefix is the
# Python package's own directory.

include(CMakePackageConfigHelpers)
set(package_directory share/cmake/odevar)

install(DIRECTORY cpp/include/odevar DESTINATION include)
target_include_directories(odevar INTERFACE $<INSTALL_INTERFACE:include>)

if(carries_eigen)
  # A prefix that others share may have an Eigen of its own, which ours must not replace.
  if(ODEVAR_PYTHON)
    set(eigen_destination include)
  else()
    set(eigen_destination include/odevar/eigen)
    target_include_directories(odevar INTERFACE $<INSTALL_INTERFACE:${eigen_destination}>)
  endif()
  file(GLOB eigen_licences "${eigen_directory}/COPYING.*")
  install(DIRECTORY "${eigen_directory}/Eigen" DESTINATION ${eigen_destination} MESSAGE_NEVER)
  install(FILES ${eigen_licences} DESTINATION ${eigen_destination}/Eigen)
endif()

install(TARGETS odevar EXPORT odevarTargets)
install(EXPORT odevarTargets NAMESPACE odevar:: DESTINATION ${package_directory})

# Without the option, only `cmake --install --component compiled` adds the library.
set(component COMPONENT compiled)
if(NOT ODEVAR_COMPILED)
  list(APPEND component EXCLUDE_FROM_ALL)
endif()
install(TARGETS odevar-compiled EXPORT odevarCompiledTargets ARCHIVE DESTINATION lib ${component})
install(EXPORT odevarCompiledTargets NAMESPACE odevar:: DESTINATION ${package_directory} ${component})

configure_file(cmake/odevarConfig.cmake.in odevarConfig.cmake @ONLY)
write_basic_package_version_file(odevarConfigVersion.cmake COMPATIBILITY SameMajorVersion
                                 ARCH_INDEPENDENT)
install(FILES "${PROJECT_BINARY_DIR}/odevarConfig.cmake"
              "${PROJECT_BINARY_DIR}/odevarConfigVersion.cmake" DESTINATION ${package_directory})
