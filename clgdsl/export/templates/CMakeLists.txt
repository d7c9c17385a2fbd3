cmake_minimum_required(VERSION 3.13)
project($name C)

if(NOT CMAKE_BUILD_TYPE)
  set(CMAKE_BUILD_TYPE Release)
endif()

# Link this into a program of your own.
add_library(${name}_filter STATIC $name.c)
target_include_directories(${name}_filter PUBLIC "$${CMAKE_CURRENT_SOURCE_DIR}")
target_compile_features(${name}_filter PUBLIC c_std_99)
if(NOT MSVC)
  target_link_libraries(${name}_filter PUBLIC m)
endif()

add_executable(${name}_csv main.c)
target_link_libraries(${name}_csv PRIVATE ${name}_filter)
