# Defines Eigen3::Eigen. The Python build takes the pinned copy among its build requirements.
if(ARPANEL_PYTHON)
  find_package(Python 3.10 REQUIRED COMPONENTS Interpreter Development.Module)
  execute_process(
    COMMAND "${Python_EXECUTABLE}" -c
      "from importlib.metadata import distribution as d; print(d('cmeel-eigen').locate_file('cmeel.prefix/include/eigen3').as_posix(), end='')"
    OUTPUT_VARIABLE ARPANEL_EIGEN_DIR)
  if(NOT EXISTS "${ARPANEL_EIGEN_DIR}/Eigen/Core")
    message(FATAL_ERROR "Eigen was not found: install the build requirements in pyproject.toml")
  endif()
  add_library(Eigen3::Eigen INTERFACE IMPORTED)
  target_include_directories(Eigen3::Eigen INTERFACE "${ARPANEL_EIGEN_DIR}")
elseif(NOT TARGET Eigen3::Eigen)
  find_package(Eigen3 REQUIRED NO_MODULE)
endif()
