// Merged moments, their bytes, and fits by group.
#include "arpanel/many.hpp"
#include "arpanel/serialize.hpp"
#include "dense.hpp"

namespace arpanel::test {
namespace {

// In four parts, of which the last is empty, each sent through bytes.
Moments streamed(const Data& data, const MomentRequest& request) {
  Moments total(request);
  for (Index part = 0; part < 4; ++part) {
    const Data own = data.take(data.where([&](Index r) { return data.entity[r] % 3 == part; }));
    const Moments moments =
        accumulate(own.panel(), own.columns(), request_from_bytes(to_bytes(request)));
    total.merge(moments_from_bytes(to_bytes(moments)));
  }
  return total;
}

TEST(merged_streams_give_the_fit_of_the_whole) {
  for_each_case([](const Data& data, const ErrorModel& model) {
    for (const Method method : {Method::Reml, Method::Fgls}) {
      Options options;
      options.effects = model.effects;
      options.drop_first = model.drop_first;
      options.method = method;
      const Fit whole = fit(data.panel(), data.columns(), options);
      const Fit parts = fit([&](const MomentRequest& request) { return streamed(data, request); },
                            Basis::identity(data.k() + 1), options);
      CLOSE(parts.params, whole.params, 1e-6);
      CLOSE(parts.loglik, whole.loglik);
      CHECK(parts.rows == whole.rows && parts.gaps == whole.gaps &&
            parts.shortest == whole.shortest);
    }
  });
}

TEST(one_pass_is_enough_unless_the_design_is_ill_conditioned) {
  Data data = simulate({30, 8, 3, 0.1});
  const MomentRequest request = first_request(guess_basis(data.panel(), data.columns()), {});
  CLOSE(fit(streamed(data, request)).loglik, fit(data.panel(), data.columns()).loglik);
  THROWS(InputError, streamed(data, request).merge(Moments({Basis::identity(4)})));

  data.z.col(2) = data.z.col(1) + 1e-7 * data.z.col(2);
  THROWS(EstimationError, fit(streamed(data, request)));
}

TEST(bytes_round_trip_and_cut_ones_are_refused) {
  const Data data = simulate({40, 4, 1, 0.1});
  const std::string bytes = to_bytes(streamed(data, first_request(Basis::identity(2), {})));
  CHECK(to_bytes(moments_from_bytes(bytes)) == bytes);
  for (std::size_t size = 0; size < bytes.size(); size += 7) {
    // A copy of just that size, so that a sanitizer sees any read past the end.
    const std::vector<char> cut(bytes.data(), bytes.data() + size);
    THROWS(InputError, moments_from_bytes({cut.data(), cut.size()}));
  }
  THROWS(InputError, request_from_bytes(std::string(200, 'x')));
}

TEST(fit_many_is_a_loop_of_fits_in_which_groups_fail_alone) {
  Data data = simulate({40, 8, 3, 0.1});
  const IndexVector group = data.entity / 10;
  const auto rows = [&](Index g) { return data.where([&](Index r) { return group[r] == g; }); };
  const Index missing = rows(1)[0];
  data.z(missing, 1) = detail::kNaN;
  data.z(rows(2)[3], 2) = detail::kInf;
  for (const Index r : rows(3)) data.time[r] = 0;

  const auto fits = fit_many(group.data(), data.keys(), data.columns(), {}, {2, {}});
  CHECK(fits.size() == 4 && fits[1].dropped == 1 && !fits[2].fit && !fits[3].fit);
  for (const Index g : {0, 1}) {
    const Data own = data.take(data.where([&](Index r) { return group[r] == g && r != missing; }));
    CLOSE(fits[g].fit.value_or(Fit{}).params, fit(own.panel(), own.columns()).params, 1e-7);
  }
  const auto cell = THROWN(CellError, std::rethrow_exception(fits[2].error));
  CHECK(cell.row == rows(2)[3] && cell.column == 2);
  const auto twice = THROWN(SpacingError, std::rethrow_exception(fits[3].error));
  CHECK(group[twice.first] == 3 && data.entity[twice.first] == data.entity[twice.second]);
}

}  // namespace
}  // namespace arpanel::test
