// Runs every test, or those whose names contain the argument.
#include <iostream>
#include <string_view>

#include "check.hpp"

int main(int argc, char** argv) {
  const std::string_view wanted = argc > 1 ? argv[1] : "";
  int passed = 0;
  int failed = 0;
  for (const auto& test : arpanel::test::cases()) {
    if (std::string_view(test.name).find(wanted) == std::string_view::npos) continue;
    try {
      test.run();
      ++passed;
    } catch (const std::exception& error) {
      std::cout << "FAILED " << test.name << ": " << error.what() << '\n';
      ++failed;
    }
  }
  std::cout << passed << " passed, " << failed << " failed\n";
  return failed == 0 && passed > 0 ? 0 : 1;
}
