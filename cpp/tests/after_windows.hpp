// Read first by the Windows build: the library must compile among the macros of windows.h.
#pragma once

#include <windows.h>

// MinGW's C++ headers keep these away, which Microsoft's do not.
#include <cstddef>
#undef min
#undef max
#define min(a, b) not_a_function
#define max(a, b) not_a_function
#undef small
#define small char

#include "arpanel/arpanel.hpp"

#if !defined(min) || !defined(max)
#error "arpanel.hpp must leave the caller's macros as they were"
#endif
#undef min
#undef max
