cmake_minimum_required(VERSION 3.18...3.31)
project(arpanel VERSION 0.1.0 LANGUAGES CXX)

option(ARPANEL_PYTHON "Build the Python extension modules" ${SKBUILD})
option(ARPANEL_WERROR "Treat warnings in arpanel's own targets as errors" OFF)

find_package(Threads REQUIRED)
include(cmake/eigen.cmake)

add_library(arpanel INTERFACE)
add_library(arpanel::arpanel ALIAS arpanel)
target_compile_features(arpanel INTERFACE cxx_std_17)
target_include_directories(arpanel INTERFACE $<BUILD_INTERFACE:${PROJECT_SOURCE_DIR}/cpp/include>)
target_link_libraries(arpanel INTERFACE Eigen3::Eigen Threads::Threads)

function(arpanel_warnings target)
  if(NOT MSVC)
    target_compile_options(${target} PRIVATE -Wall -Wextra $<$<BOOL:${ARPANEL_WERROR}>:-Werror>)
  endif()
endfunction()

if(ARPANEL_PYTHON)
  add_subdirectory(cpp/bindings)
endif()
