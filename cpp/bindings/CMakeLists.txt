find_package(pybind11 CONFIG REQUIRED)
include(CheckCXXSourceCompiles)

set(sources module.cpp panel.cpp fit.cpp many.cpp diagnostics.cpp inference.cpp
    components.cpp gauss_newton.cpp)

# One shared object for each instruction set: in a single one, the linker would merge the inline
# functions of the two builds of Eigen.
function(arpanel_module name)
  pybind11_add_module(${name} NO_EXTRAS ${sources})
  target_link_libraries(${name} PRIVATE arpanel::arpanel)
  target_compile_definitions(${name} PRIVATE ARPANEL_MODULE=${name} EIGEN_MPL2_ONLY)
  target_compile_options(${name} PRIVATE ${ARGN} $<$<CXX_COMPILER_ID:MSVC>:/bigobj>)
  # The library is all headers: one translation unit compiles it once.
  set_target_properties(${name} PROPERTIES UNITY_BUILD ON UNITY_BUILD_BATCH_SIZE 0)
  arpanel_warnings(${name})
  install(TARGETS ${name} LIBRARY DESTINATION arpanel)
endfunction()

arpanel_module(_core_baseline)

check_cxx_source_compiles("
  #if !defined(__x86_64__) && !(defined(_M_X64) && !defined(_M_ARM64EC))
  #error not x86-64
  #endif
  int main() {}" ARPANEL_X86_64)
if(ARPANEL_X86_64 AND MSVC)
  arpanel_module(_core_avx2 /arch:AVX2)
elseif(ARPANEL_X86_64)
  arpanel_module(_core_avx2 -mavx2 -mfma)
endif()
