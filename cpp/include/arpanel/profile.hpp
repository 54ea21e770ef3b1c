// Intervals for the variance parameters from the profile likelihood: the values that a
// likelihood-ratio test would not reject. Unlike Wald's, they hold in small samples and on a
// boundary.
#pragma once

#include <vector>

#include "arpanel/components.hpp"

namespace arpanel {
namespace detail {

class ProfileSearch {
 public:
  using Scale = VarianceParameters::Scale;

  // A point that the test does not reject.
  struct Witness {
    Vector x;
    double variance;
  };

  // The searches of all parameters share their `witnesses`.
  ProfileSearch(Surroundings& around, const Site& centre, Index parameter, double error,
                std::vector<Witness>& witnesses)
      : f_(&around.deviance()),
        centre_(&centre),
        witnesses_(&witnesses),
        start_(cleared(centre.x)) {
    const auto all = [&around](const Vector& x, double sigma) {
      return around.parameters(x, sigma);
    };
    const VarianceParameters inside = all(start_, std::sqrt(centre.variance));
    require(parameter >= 0 && parameter < inside.values.size(), "there is no such parameter");
    tilt_.parameter = [=](const Vector& x) { return all(x, 1).values[parameter]; };
    tilt_.scales = all(start_, 2).values[parameter] != tilt_.parameter(start_);
    estimate_ = all(centre.x, std::sqrt(centre.variance)).values[parameter];
    scale_ = inside.scales[parameter];
    unit_ = scale_ == Scale::Log ? inside.values[parameter] : error > 0 ? 4 * error : 1;
    // A correlation of the effects, or an MA coefficient, has all but reached its limit sooner.
    const bool serial = parameter == 0 || parameter >= length(inside.names);
    derived_ = scale_ == Scale::Plain || (parameter == 0 && around.options().arma());
    reach_ = scale_ == Scale::Log || scale_ == Scale::Plain ? 14 : serial ? 10 : 5;
    tilt_.place = [this](double value) { return place(value); };
    origin_ = place(inside.values[parameter]);
    width_ = std::abs(place(estimate_ + 1e-3 * error) - place(estimate_)) * 1e3;
  }
  ProfileSearch(const ProfileSearch&) = delete;
  ProfileSearch& operator=(const ProfileSearch&) = delete;
  ~ProfileSearch() { f_->set_tilt(nullptr); }

  // Where the root of the rise in the deviance first reaches `critical`, on that side (1 or -1).
  // NaN if the search fails.
  double bound(double critical, double side) {
    return bound_from(start_, place(estimate_), critical, side);
  }

  // The likelihood can have several valleys. If another parameter's search has been in one that
  // lies beyond the bound that was `found`, this goes on from there.
  double widened(double found, double critical, double side) {
    if (found == end(side)) return found;
    double furthest = place(std::isnan(found) ? estimate_ : found) + side * 1e-3;
    Vector from;
    for (const Witness& it : *witnesses_) {
      const double at = tilt_.place_at(tilt_.parameter(it.x), it.variance);
      if (!(side * (at - furthest) > 0)) continue;
      furthest = at;
      from = it.x;
    }
    return from.size() > 0 ? bound_from(from, furthest, critical, side) : found;
  }

 private:
  double bound_from(const Vector& start, double inside, double critical, double side) {
    if (!(unit_ > 0) || std::isnan(estimate_ + origin_)) return kNaN;
    const bool positive = scale_ == Scale::Log || scale_ == Scale::Logit;
    const double limit = side < 0 && positive ? 1e-3 : side * reach_;
    const double step = width_ > 0 ? std::min(critical * width_, 0.7) : 0.7;
    if (side * (inside - limit) >= 0) return end(side);
    double outside = side * kInf;
    double wanted = (side * (inside - origin_) > 0 ? inside : origin_) + side * step;
    double force = 2 * square(critical) / step;  // the profile's slope, which the spring must match
    tilt_.stiffness = 300 / square(step);
    f_->set_tilt(&tilt_);
    Minimum last;  // that was inside, or not far out. Following it keeps to one valley
    last.site.x = start;
    last.held = held_at_first(f_->chart());
    Minimum safe =
        last;  // that was inside. Outside, the deviance may have a plateau to get lost on
    for (int round = 0; round < 40; ++round) {
      wanted = side * std::min(side * wanted, side * limit);
      tilt_.target = wanted + side * force / tilt_.stiffness;
      Minimum at = last;
      at.site = f_->visit(unstuck(at.site.x));
      at = Minimiser(*f_, std::move(at), {1e-8, f_->plain()}).run();
      const double here = at.site.place;
      const double rise = at.value() - tilt_.energy(here) - centre_->value();
      const double root = std::sqrt(std::max(rise, 1e-12));
      const double slope = side * tilt_.stiffness * (tilt_.target - here);
      const double newton = here + side * (critical - root) * 2 * root / std::max(slope, 1e-12);
      if (root < critical + 1e-3) witnesses_->push_back({at.site.x, at.site.variance});
      if (std::abs(root - critical) < 1e-3 && std::abs(newton - here) < 0.01) return value(newton);
      // The spring stays stretched without a rise where the parameter can go no further.
      const bool blocked =
          side * (wanted - here) > step / 2 && slope > 10 * square(critical) / step;
      if (root < critical && (blocked || side * (here - limit) > -5e-4)) {
        return blocked && derived_ ? value(here) : end(side);
      }
      const bool close = root < 1.15 * critical;
      if (close) last = std::move(at);
      if (!(root < critical) && round >= 4) last = safe;
      if (root < critical) {
        safe = last;
        inside = side * std::max(side * inside, side * here);
        // A point inside proves that it is. One outside may only have been in the wrong valley.
        if (side * (outside - inside) < step / 50) outside = side * kInf;
      } else if (side * (here - inside) > 0 && std::isfinite(root)) {
        outside = here;
      } else if (!close) {
        outside = wanted;
      }
      const double furthest = inside + side * 2 * std::max(side * (inside - origin_), step);
      wanted = side * std::min(side * newton, side * furthest);
      if (!close || !(side * (wanted - inside) > 0 && side * (outside - wanted) > 0)) {
        wanted = std::isfinite(outside) ? (inside + outside) / 2 : furthest;
      }
      force = close ? std::max(slope, 0.0) : force / 2;
    }
    return kNaN;
  }

  // An axis without ends, but for 0, on which the profile is not far from a parabola.
  double place(double value) const {
    if (scale_ == Scale::Log) return std::asinh(value / unit_);
    if (scale_ == Scale::Plain) return std::asinh((value - estimate_) / unit_);
    return std::atanh(std::clamp(value, -kMaxRho, kMaxRho));
  }
  double value(double place) const {
    if (scale_ == Scale::Log) return unit_ * std::sinh(place);
    return scale_ == Scale::Plain ? estimate_ + unit_ * std::sinh(place) : std::tanh(place);
  }
  double end(double side) const {
    if (scale_ == Scale::Plain) return side * kInf;
    if (side < 0) return scale_ == Scale::Atanh ? -1 : 0;
    return scale_ == Scale::Log ? kInf : 1;
  }

  Vector cleared(const Vector& x) const {
    Vector out = f_->chart().clear_of_bounds(x);
    for (const Index c : f_->chart().of(Coordinate::Kind::Nugget)) out[c] = std::max(out[c], 0.03);
    return out;
  }

  Vector unstuck(Vector x) const {
    const Vector clear = cleared(x);
    for (Index c = 0; c < x.size(); ++c) {
      if (f_->chart()[c].at_bound(x[c]) || std::abs(x[c]) < 1e-5) x[c] = clear[c];
    }
    return x;
  }

  WiderDeviance* f_;
  const Site* centre_;
  std::vector<Witness>* witnesses_;
  Vector start_;
  Tilt tilt_;
  Scale scale_ = Scale::Plain;
  bool derived_ = false;  // its range is narrower than that of its scale
  double estimate_ = 0, unit_ = 1, reach_ = 0, origin_ = 0, width_ = 0;
};

}  // namespace detail

// Those of wider_parameters() whose Wald interval is not to be trusted: its width on the
// parameter's scale is over 8%, there is none because of a boundary, or the coefficients are many.
// `errors` are their standard errors; for the plain model, those of the first three.
inline std::vector<Index> needing_profiles(const ErrorModel& model, double sigma_eps,
                                           const Options& options, const Vector& errors,
                                           double coefficients_per_row) {
  using namespace detail;
  using Scale = VarianceParameters::Scale;
  const VarianceParameters p = wider_parameters(model, sigma_eps, options);
  const Wider w = model.wider.value_or(Wider{});
  const auto many = [](const Vector& of) {
    return (of.array() == of.array()).count() > kFewGroups;
  };
  const Index named = length(p.names);
  const bool held_rho = options.rho || (options.ar == 0 && options.ma == 0);
  const bool held_ratio = options.effects != Effects::Random || options.variance_ratio;
  std::vector<Index> out;
  for (Index j = 0, groups = 0; j < std::min(p.values.size(), errors.size()); ++j) {
    const double value = p.values[j];
    const bool by_group = j >= named && j < named + w.by_group.size();
    if (std::isnan(value) || (j == 0 && held_rho) || (j == 2 && held_ratio)) continue;
    if (by_group ? groups++ == 0 || many(w.by_group) : j >= named && many(w.rho_by)) continue;
    const double size = p.scales[j] == Scale::Plain   ? 1
                        : p.scales[j] == Scale::Log   ? value
                        : p.scales[j] == Scale::Logit ? value * (1 - value)
                                                      : 1 - square(value);
    if (!(errors[j] < 0.02 * size) || coefficients_per_row > 0.04) out.push_back(j);
  }
  return out;
}

// The lower and upper bound of each of the `parameters`, which are places in wider_parameters().
// `critical` is the normal quantile, such as 1.96. A bound is the end of the parameter's range if
// the data allow that. All are NaN if each evaluation of the likelihood would read more than
// `most_rows`, or factor a large matrix.
inline Matrix profile_intervals(const MomentSource& source, const Basis& basis,
                                const ErrorModel& model, const Options& options,
                                const std::vector<Index>& parameters, const Vector& errors,
                                double critical, Index most_rows, const Execution& exec = {}) {
  using namespace detail;
  require(critical > 0 && critical < 9, "the confidence level is out of range");
  Matrix out = Matrix::Constant(length(parameters), 2, kNaN);
  Surroundings around(source, basis, model, options, exec);
  if (around.rows_read() > most_rows || around.rank() > 150 || around.chart().size() > 150)
    return out;
  const Site centre = around.centre();
  std::vector<ProfileSearch::Witness> witnesses;
  for (const bool again : {false, true}) {
    for (Index i = 0; i < out.rows() && centre.value() < kInf; ++i) {
      const Index j = parameters[i];
      const double error = j >= 0 && j < errors.size() ? errors[j] : kNaN;
      ProfileSearch search(around, centre, j, error, witnesses);
      for (const Index upper : {0, 1}) {
        const double side = real(2 * upper - 1);
        double& bound = out(i, upper);
        bound = again ? search.widened(bound, critical, side) : search.bound(critical, side);
      }
    }
  }
  return out;
}

}  // namespace arpanel
