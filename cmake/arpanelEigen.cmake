# Defines arpanel::eigen, for this build and for the installed package alike. In order:
#   1. the folder ARPANEL_EIGEN_DIR, which holds Eigen/Core
#   2. the caller's Eigen3::Eigen target, or the one that find_package gives
#   3. the folder `fallback`, if it is not empty
# If none will do, sets the variable named by `failure` to the reason.
function(arpanel_find_eigen fallback failure)
  set(${failure} "" PARENT_SCOPE)
  if(TARGET arpanel::eigen)
    return()
  endif()

  set(usable FALSE)
  if(NOT ARPANEL_EIGEN_DIR)
    set(usable TRUE)
    if(NOT TARGET Eigen3::Eigen)
      # Asking for 3.4 here would turn down later major versions.
      find_package(Eigen3 QUIET NO_MODULE)
      if(NOT Eigen3_FOUND OR Eigen3_VERSION VERSION_LESS 3.4)
        set(usable FALSE)
      endif()
    endif()
  endif()

  if(usable)
    add_library(arpanel::eigen INTERFACE IMPORTED)
    target_link_libraries(arpanel::eigen INTERFACE Eigen3::Eigen)
    return()
  endif()

  set(folder "${fallback}")
  if(ARPANEL_EIGEN_DIR)
    get_filename_component(folder "${ARPANEL_EIGEN_DIR}" ABSOLUTE BASE_DIR "${CMAKE_SOURCE_DIR}")
  endif()
  if(NOT folder)
    string(CONCAT reason
      "arpanel needs Eigen 3.4 or later and found none. Install it (libeigen3-dev on Debian), "
      "or pass -DARPANEL_EIGEN_DIR=<the folder that holds Eigen/Core>.")
    set(${failure} "${reason}" PARENT_SCOPE)
  elseif(NOT EXISTS "${folder}/Eigen/Core")
    set(${failure} "arpanel needs Eigen, but there is no ${folder}/Eigen/Core." PARENT_SCOPE)
  else()
    add_library(arpanel::eigen INTERFACE IMPORTED)
    target_include_directories(arpanel::eigen INTERFACE "${folder}")
  endif()
endfunction()
