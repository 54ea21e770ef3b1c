// Panels large enough to start threads. The thread sanitizer runs the tests named threads_*.
#include <atomic>
#include <future>

#include "arpanel/arpanel.hpp"
#include "dense.hpp"

namespace arpanel::test {
namespace {

std::vector<Matrix> every_kernel(const Data& data, const Execution& exec) {
  const Panel panel(data.keys(), exec);
  const Columns z = data.columns();
  const Fit f = fit(panel, z, {}, exec);
  const IndexVector clusters = entity_clusters(panel, [&](Index r) { return data.entity[r] % 7; });
  const IndexVector known = data.entity / 2;
  std::vector<Matrix> out{
      f.params,
      f.cov,
      transform(panel, z, f.model, exec),
      entity_means(panel, z, f.model.rho, exec),
      individual_leverage(panel, data.design(), f.model, exec).values,
      pooled_leverage(panel, z, f, exec),
      residuals(panel, z, f, exec).whitened,
      row_influence(panel, z, f, exec),
      entity_influence(panel, z, f, exec),
      gram_without_first_rows(panel, z, f, exec),
      gauss_newton(panel, z, f.model, Vector::Zero(data.k()), exec).step(),
      innovations(panel, z, 0, 1, f.model, exec),
      compress(panel, z, exec),
      information(panel, f.model, exec),
      Matrix::Constant(1, 1, residual_sums(panel, z, f, exec).products),
      screen(panel, z, exec).complete.cast<double>(),
      predict(panel, z, f, identity(f.rank()), {data.design(), known.data()}, exec).mean,
      covariance(panel, z, f, {Sandwich::Cr3, clusters.data(), {}}, exec).cov};
  for (const Sandwich kind : {Sandwich::Robust, Sandwich::Cluster, Sandwich::Cr3,
                              Sandwich::DriscollKraay, Sandwich::Pcse}) {
    out.push_back(covariance(panel, z, f, {kind, nullptr, {}}, exec).cov);
  }
  return out;
}

TEST(threads_do_not_change_a_bit) {
  for (const Shape& shape :
       {Shape{7000, 6, 3}, Shape{10000, 5, 2, 0.15}, Shape{4, 19000, 2, 0.1}}) {
    const Data data = simulate(shape);
    const std::vector<Matrix> alone = every_kernel(data, {1, {}});
    const std::vector<Matrix> shared = every_kernel(data, {3, {}});
    for (std::size_t i = 0; i < alone.size(); ++i) CLOSE(shared[i], alone[i], 0);
  }
}

TEST(threads_share_the_likelihood_of_many_gap_patterns) {
  const Data data = simulate({1500, 40, 11, 0.4});
  const Panel panel = data.panel();
  Options options;
  options.variance_ratio = 1;
  CLOSE(fit(panel, data.columns(), options, {3, {}}).params,
        fit(panel, data.columns(), options, {1, {}}).params, 0);
}

TEST(threads_of_the_caller_share_one_panel) {
  const Data data = simulate({5000, 8, 2});
  const Panel panel = data.panel();
  const Columns z = data.columns();
  const auto run = [&] { return fit(panel, z, {}, {2, {}}).params; };
  auto first = std::async(std::launch::async, run);
  auto second = std::async(std::launch::async, run);
  const Vector expected = run();
  CLOSE(first.get(), expected, 0);
  CLOSE(second.get(), expected, 0);
}

TEST(threads_stop_when_poll_throws) {
  struct Cancelled : std::exception {};
  const Data data = simulate({5000, 8, 2});
  const IndexVector group = data.entity / 50;
  const Panel panel = data.panel();
  const auto caller = std::this_thread::get_id();
  for (const int threads : {1, 3}) {
    int left = 0;
    const Execution exec{threads, [&] {
                           CHECK(std::this_thread::get_id() == caller);
                           if (--left < 0) throw Cancelled();
                         }};
    for (const int polls : {0, 1, 3}) {
      left = polls;
      THROWS(Cancelled, fit(panel, data.columns(), {}, exec));
    }
    // Workers wait for the caller's poll, or they might finish every group before it.
    std::atomic<bool> polled{false};
    GroupOptions options;
    options.finish = [&](const Panel&, const Columns&, const Index*, Fit&) {
      while (!polled) std::this_thread::yield();
    };
    const Execution cancel{threads, [&] {
                             polled = true;
                             throw Cancelled();
                           }};
    THROWS(Cancelled, fit_many(group.data(), data.keys(), data.columns(), options, cancel));
  }
}

TEST(threads_hand_their_exceptions_to_the_caller) {
  Data data = simulate({5000, 8, 2});
  const IndexVector group = data.entity / 50;
  const auto caller = std::this_thread::get_id();
  std::atomic<bool> failed{false};
  GroupOptions options;
  options.finish = [&](const Panel&, const Columns&, const Index*, Fit&) {
    if (std::this_thread::get_id() != caller) {
      failed = true;
      throw std::bad_alloc();
    }
    while (!failed) std::this_thread::yield();
  };
  THROWS(std::bad_alloc, fit_many(group.data(), data.keys(), data.columns(), options, {3, {}}));

  data.z(data.rows() - 2, 1) = detail::kNaN;
  THROWS(NonFiniteError, fit(data.panel(), data.columns(), {}, {3, {}}));
}

}  // namespace
}  // namespace arpanel::test
