cmake_minimum_required(VERSION 3.18...3.30)
project(mpf_gpu LANGUAGES CXX)

if(NOT CMAKE_CXX_COMPILER_ID MATCHES "GNU|Clang")
  message(FATAL_ERROR "The kernels use vector extensions: build with GCC or Clang.")
endif()
if(NOT CMAKE_BUILD_TYPE)
  set(CMAKE_BUILD_TYPE Release)
endif()
set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)

find_package(Threads REQUIRED)
find_package(Python 3.11 REQUIRED COMPONENTS Interpreter Development.Module
             OPTIONAL_COMPONENTS Development.SABIModule)
execute_process(COMMAND "${Python_EXECUTABLE}" -m nanobind --cmake_dir
                OUTPUT_VARIABLE nanobind_ROOT OUTPUT_STRIP_TRAILING_WHITESPACE)
find_package(nanobind CONFIG REQUIRED)

# A *_simd.cpp file is compiled once for each instruction set, and any other file once.
file(GLOB plain_sources CONFIGURE_DEPENDS kernels/cpu/*.cpp)
file(GLOB simd_sources CONFIGURE_DEPENDS kernels/cpu/*_simd.cpp)
list(FILTER plain_sources EXCLUDE REGEX "_simd\\.cpp$")

set(isas portable)
if(MPF_PORTABLE_LANES)
  # For tests: the portable path alone, as wide as a processor that the machine lacks.
  set(portable_flags -DMPF_LANES=${MPF_PORTABLE_LANES})
elseif(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64|amd64" AND NOT CMAKE_OSX_ARCHITECTURES MATCHES "arm")
  list(APPEND isas avx2 avx512)
  add_compile_definitions(MPF_X86)
endif()
set(avx2_flags -mavx2 -mfma)
set(avx512_flags ${avx2_flags} -mavx512f -mavx512dq -mavx512bw -mavx512vl)

nanobind_add_module(_cpu STABLE_ABI NOMINSIZE ${plain_sources})
target_compile_options(_cpu PRIVATE -Wall -Wextra)
target_link_libraries(_cpu PRIVATE Threads::Threads)

# Of an inline function that several objects hold, such as a member of std::vector, the linker keeps
# the first. So the objects go from the plainest to the widest, and link-time optimisation stays off.
set_property(TARGET _cpu PROPERTY INTERPROCEDURAL_OPTIMIZATION OFF)
foreach(isa IN LISTS isas)
  add_library(${isa} OBJECT ${simd_sources})
  set_property(TARGET ${isa} PROPERTY INTERPROCEDURAL_OPTIMIZATION OFF)
  target_compile_definitions(${isa} PRIVATE MPF_ISA=${isa})
  target_compile_options(${isa} PRIVATE ${${isa}_flags} -Wall -Wextra -fno-math-errno
                                        -fno-trapping-math -ffp-contract=fast -fopenmp-simd)
  target_sources(_cpu PRIVATE $<TARGET_OBJECTS:${isa}>)
endforeach()

install(TARGETS _cpu LIBRARY DESTINATION mpf_gpu/backends)
# NVRTC compiles these on the user's machine.
install(DIRECTORY kernels/cuda/ DESTINATION mpf_gpu/backends/cuda/kernels)
