// Registering tests, and what they assert with. A failed check throws.
#pragma once

#include <cmath>
#include <sstream>
#include <stdexcept>
#include <string>
#include <vector>

#include "arpanel/types.hpp"

namespace arpanel::test {

struct Case {
  const char* name;
  void (*run)();
};

inline std::vector<Case>& cases() {
  static std::vector<Case> all;
  return all;
}

inline bool add_case(const char* name, void (*run)()) noexcept {
  cases().push_back({name, run});
  return true;
}

struct Where {
  const char* file;
  int line;
};

inline void check(Where where, bool ok, const std::string& what) {
  if (ok) return;
  throw std::logic_error(std::string(where.file) + ":" + std::to_string(where.line) + ": " + what);
}

// Each element within tolerance * the largest expected one. NaN never passes.
inline void check_close(Where where, const Matrix& found, const Matrix& expected,
                        double tolerance = 1e-9) {
  check(where, found.rows() == expected.rows() && found.cols() == expected.cols(), "shapes differ");
  if (found.size() == 0) return;
  const double allowed = tolerance * expected.cwiseAbs().maxCoeff();
  for (Index i = 0; i < found.size(); ++i) {
    if (std::abs(found(i) - expected(i)) <= allowed) continue;
    std::ostringstream text;
    text.precision(17);
    text << "element " << i << " is " << found(i) << ", not " << expected(i);
    check(where, false, text.str());
  }
}

inline void check_close(Where where, double found, double expected, double tolerance = 1e-9) {
  check_close(where, Matrix::Constant(1, 1, found), Matrix::Constant(1, 1, expected), tolerance);
}

template <class Error, class Call>
Error thrown(Where where, const Call& call) {
  try {
    call();
  } catch (const Error& error) {
    return error;
  }
  throw std::logic_error(std::string(where.file) + ":" + std::to_string(where.line) +
                         ": nothing was thrown");
}

}  // namespace arpanel::test

#define TEST(name)                                 \
  void name();                                     \
  const bool name##_added = add_case(#name, name); \
  void name()
#define CHECK(...) check({__FILE__, __LINE__}, (__VA_ARGS__), #__VA_ARGS__)
#define CLOSE(...) check_close({__FILE__, __LINE__}, __VA_ARGS__)
#define THROWN(Error, ...) \
  thrown<Error>({__FILE__, __LINE__}, [&] { static_cast<void>(__VA_ARGS__); })
// Where the error's fields are not of interest.
#define THROWS(Error, ...) CHECK(*THROWN(Error, __VA_ARGS__).what() != '\0')
