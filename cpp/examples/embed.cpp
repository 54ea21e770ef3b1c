// Fits a simulated panel, fits it again from streamed moments, and computes leverages.
#include <arpanel/arpanel.hpp>
#include <iostream>
#include <random>

namespace {

constexpr arpanel::Index kFirms = 400;
constexpr arpanel::Index kYears = 10;
constexpr arpanel::Index kRows = kFirms * kYears;

struct Data {
  arpanel::IndexVector firm{kRows}, year{kRows};
  arpanel::Matrix x{kRows, 2};
  arpanel::Vector y{kRows};
};

// y = 1 + 2 x + a firm effect + an AR(1) remainder with rho = 0.6.
Data simulate(unsigned seed) {
  std::mt19937 engine(seed);
  std::normal_distribution<double> normal;
  Data data;
  for (arpanel::Index firm = 0, row = 0; firm < kFirms; ++firm) {
    const double effect = normal(engine);
    double remainder = normal(engine) / 0.8;
    for (arpanel::Index t = 0; t < kYears; ++t, ++row) {
      data.firm[row] = firm;
      data.year[row] = 2000 + t;
      data.x.row(row) << 1, normal(engine);
      data.y[row] = 1 + 2 * data.x(row, 1) + effect + remainder;
      remainder = 0.6 * remainder + normal(engine);
    }
  }
  return data;
}

// Reads the data in parts of whole firms, as if each were a file, and keeps only their moments.
arpanel::Fit fit_in_parts(const Data& data) {
  constexpr arpanel::Index kPart = 100 * kYears;
  const auto request = arpanel::first_request(arpanel::Basis::identity(3), {});
  arpanel::Moments total(request);
  for (arpanel::Index at = 0; at < kRows; at += kPart) {
    const arpanel::Panel part(data.firm.segment(at, kPart), data.year.segment(at, kPart));
    const arpanel::Columns z(data.x.middleRows(at, kPart), data.y.segment(at, kPart));
    total.merge(arpanel::accumulate(part, z, request));
  }
  return arpanel::fit(total);
}

}  // namespace

int main() try {
  const Data data = simulate(1);
  const arpanel::Panel panel(data.firm, data.year);

  const arpanel::Fit fit = arpanel::fit(panel, arpanel::Columns(data.x, data.y));
  std::cout << "coefficients    " << fit.params.transpose() << '\n'
            << "standard errors " << fit.std_errors().transpose() << '\n'
            << "rho             " << fit.model.rho << '\n';

  const arpanel::Fit streamed = fit_in_parts(data);
  std::cout << "from the stream " << streamed.params.transpose() << '\n';

  const auto leverage = arpanel::individual_leverage(panel, arpanel::Columns(data.x), fit.model);
  std::cout << "firm 0 leverage " << leverage.values.head(kYears).transpose() << '\n';

  const bool right = std::abs(fit.params[1] - 2) < 0.1 && std::abs(fit.model.rho - 0.6) < 0.1 &&
                     streamed.params.isApprox(fit.params, 1e-6) &&
                     std::abs(leverage.values.head(kYears).sum() - 2) < 1e-9;
  return right ? 0 : 1;
} catch (const std::exception& error) {
  std::cerr << error.what() << '\n';
  return 1;
}
