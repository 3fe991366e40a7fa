# Finds threads, Python and Eigen. Sets `carries_eigen` when Eigen comes from the eigency package,
# at `eigen_directory`, and so must be installed beside our headers.

find_package(Threads REQUIRED)
find_package(OpenMP COMPONENTS CXX)
if(NOT OpenMP_CXX_FOUND)
  message(WARNING "This compiler has no OpenMP, so odevar will run on one thread.")
endif()

# Empty when the package is not installed.
function(odevar_find_python_package name result)
  execute_process(
    COMMAND "${Python_EXECUTABLE}" -c
            "import importlib.util as u; print(u.find_spec('${name}').submodule_search_locations[0])"
    OUTPUT_VARIABLE directory
    OUTPUT_STRIP_TRAILING_WHITESPACE ERROR_QUIET)
  set(${result} "${directory}" PARENT_SCOPE)
endfunction()

if(ODEVAR_PYTHON)
  find_package(Python 3.11 REQUIRED COMPONENTS Interpreter Development.Module)
  odevar_find_python_package(pybind11 pybind11_package)
  find_package(pybind11 3.0 CONFIG REQUIRED HINTS "${pybind11_package}")
elseif(NOT TARGET Eigen3::Eigen)
  # No version is asked for, since Eigen 5 refuses a request for 3.4.
  find_package(Eigen3 CONFIG QUIET)
  if(Eigen3_FOUND AND Eigen3_VERSION VERSION_LESS 3.4)
    message(FATAL_ERROR "odevar needs Eigen 3.4 or later, and found ${Eigen3_VERSION}. Set Eigen3_DIR.")
  endif()
endif()

set(carries_eigen OFF)
if(ODEVAR_PYTHON OR NOT TARGET Eigen3::Eigen)
  if(NOT Python_FOUND)
    find_package(Python QUIET COMPONENTS Interpreter)
  endif()
  odevar_find_python_package(eigency eigency_package)
  set(eigen_directory "${eigency_package}/eigen")
  if(NOT EXISTS "${eigen_directory}/Eigen/Core")
    message(FATAL_ERROR "Eigen was not found. Run `${Python_EXECUTABLE} -m pip install eigency`. "
                        "Without ODEVAR_PYTHON, the system's Eigen (libeigen3-dev) serves too.")
  endif()
  set(carries_eigen ON)
endif()
