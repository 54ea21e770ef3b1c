// The optimum of a Wider model's likelihood.
//
// A small panel is searched from many starts. A large one is searched on its sample, and groups
// that are many first share their parameters; the best minima are then followed on the real thing.
#pragma once

#include <vector>

#include "arpanel/detail/wider/identify.hpp"
#include "arpanel/detail/wider/minimiser.hpp"

namespace arpanel::detail {

// var(eps) stands in for the variance of one group: here the largest, unless they are many.
inline std::vector<bool> held_at_first(const WiderChart& chart) {
  std::vector<bool> out(chart.size(), false);
  const std::vector<Index>& groups = chart.of(Coordinate::Kind::Group);
  const auto smaller = [&](Index a, Index b) {
    const Matrix& counts = chart.design().variance_groups;
    return counts(0, chart[a].i) < counts(0, chart[b].i);
  };
  if (!groups.empty() && groups[0] < chart.dense()) {
    out[*std::max_element(groups.begin(), groups.end(), smaller)] = true;
  }
  return out;
}

// Start 0 is a plain guess, and the others spread evenly over the likely range.
inline Vector starting_point(const WiderChart& chart, Index start) {
  using Kind = Coordinate::Kind;
  const std::vector<bool> held = held_at_first(chart);
  Vector x = Vector::Zero(chart.size());
  double spread = 1;  // of the remainder, which the effects must be told from
  for (Index c = 0; c < chart.size(); ++c) {
    // Multiples of unrelated irrational numbers fill a cube evenly.
    const double turn =
        real(start) * std::sqrt(real(c) * 2.17 + 0.382) + 0.61 + 0.037 * real(c % 5);
    const double u = 2 * (turn - std::floor(turn)) - 1;
    const Coordinate& own = chart[c];
    const bool first =
        own.kind == Kind::Rho || own.kind == Kind::GroupRho || (own.kind == Kind::Ar && own.i == 0);
    if (first) {
      const bool positive = chart.spacing().reach.continuous || start % 4 != 3;
      const double correlation = positive ? 0.98 * std::sin(0.785 * (u + 1)) : 0.48 * (u - 1);
      x[c] = chart.z_of(start == 0 ? 0.5 : correlation);
      spread = start == 0 ? 1 : 1 / std::sqrt(1 - square(correlation));
    } else if (own.kind == Kind::Root) {
      x[c] = own.i == own.j ? std::asinh(spread * std::exp(2 * u - 1)) : u / 2;
    } else if (own.kind == Kind::Nugget) {
      x[c] = start == 0 ? 0.5 : 1.7 * (u + 1);
    } else if (!held[c]) {
      x[c] = (own.kind <= Kind::Ma ? 1.45 : 1) * u;
    }
  }
  return chart.clamped(x);
}

// The groups whose variance is on its way to 0. If `unbounded`, those that take the likelihood to
// infinity with it; otherwise those where it levels off.
inline std::vector<Index> vanishing_groups(const WiderChart& chart, const Minimum& at,
                                           bool unbounded) {
  const std::vector<Index>& groups = chart.of(Coordinate::Kind::Group);
  std::vector<Index> out;
  if (groups.empty() || at.site.gradient.size() == 0) return out;
  double top = -kInf;
  for (const Index c : groups) top = std::max(top, at.site.x[c]);
  for (const Index c : groups) {
    const double slope = at.site.gradient[c];
    const double bend = c < chart.dense() ? at.hessian(c, c) : at.curvatures[c];
    if (unbounded ? at.site.x[c] < top - 15 && slope > 0.3
                  : at.site.x[c] < top - 8 && std::abs(bend) + std::abs(slope) < 1e-3) {
      out.push_back(chart[c].i);
    }
  }
  return out;
}

class WiderSearch {
 public:
  using Kind = Coordinate::Kind;

  explicit WiderSearch(const WiderDeviance& deviance) : f_(&deviance), chart_(&deviance.chart()) {}

  // Distinct minima, roughly, and the best first.
  std::vector<Minimum> explore(double gain) const {
    const Index n = chart_->dense();
    const bool rugged = !chart_->of(Kind::Ma).empty() || !chart_->of(Kind::Nugget).empty();
    const Index candidates = 8 + 3 * std::min<Index>(n, 8) + (rugged ? 8 : 0);
    const Index affordable = 24000 / (f_->rows() + 200) / (1 + n / 12);
    std::vector<Site> starts;
    for (Index i = 0; i < (affordable < 4 ? 6 : candidates) && (i == 0 || n > 0); ++i) {
      starts.push_back(f_->visit(starting_point(*chart_, i)));
    }
    if (affordable < length(starts)) {
      starts = in_order(starts, [](const Site& site) { return site.value(); });
      starts.resize(std::min(length(starts), std::max<Index>(affordable, 2)));
    }
    std::vector<Minimum> found;
    Stopping stopping{gain, false};
    for (Site& start : starts) {
      Minimum own = descend({std::move(start), held_at_first(*chart_)}, stopping);
      if (own.known) continue;
      stopping.known.push_back(own.value());
      found.push_back(std::move(own));
    }
    return in_order(found, [&](const Minimum& own) { return merit(own); });
  }

  // The exact minimum near a start, with the boundaries that fit as well taken exactly.
  Minimum refine(Minimum start, const Stopping& stopping = {}) const {
    const bool few = chart_->size() == chart_->dense();
    const bool sweeps =
        !chart_->of(Kind::GroupRho).empty() && (!few || f_->rows() <= Sample::kRows);
    if (sweeps && !few) sweep_groups(start);
    Minimum best = descend(std::move(start), stopping);
    for (int round = 0; sweeps && round < 20 && sweep_groups(best); ++round) {
      best = descend(std::move(best), stopping);
    }
    for (Index c = chart_->dense() - 1; c >= 0 && best.value() < kInf; --c) try_boundary(c, best);
    return best;
  }

  // A spike at which the likelihood is infinite is no estimate, and ranks after all that are.
  double merit(const Minimum& own) const {
    return own.value() + (vanishing_groups(*chart_, own, true).empty() ? 0 : 1e100);
  }

 private:
  // Sorts by a key. Near ties keep their order, so the first start decides the sign of a rho that
  // the data leave open.
  template <class T, class Key>
  static std::vector<T> in_order(std::vector<T>& items, const Key& key) {
    std::vector<T> out;
    for (T& item : items) {
      const auto worse = [&](const T& other) { return key(other) > key(item) + 1e-7; };
      out.insert(std::find_if(out.begin(), out.end(), worse), std::move(item));
    }
    return out;
  }

  Minimum descend(Minimum start, const Stopping& stopping) const {
    return Minimiser(*f_, std::move(start), stopping).run();
  }

  // Tries a grid of rhos in all groups at once. Returns whether any group has moved.
  bool sweep_groups(Minimum& at) const {
    if (at.value() == kInf) return false;
    const std::vector<Index>& groups = chart_->of(Kind::GroupRho);
    const Axis& axis = (*chart_)[groups[0]].axis;
    std::vector<double> grid{axis.low, axis.high};
    for (const double r : {-0.97, -0.85, -0.6, -0.25, 0.1, 0.4, 0.65, 0.85, 0.95, 0.99}) {
      if (r > 0 || !chart_->spacing().reach.continuous) grid.push_back(chart_->z_of(r));
    }
    Vector best = at.site.x;
    Vector least = f_->shares(best, at.site);
    for (const double z : grid) {
      Vector x = at.site.x;
      for (const Index c : groups) x[c] = std::clamp(z, axis.low, axis.high);
      const Vector shares = f_->shares(x, at.site);
      for (const Index c : groups) {
        const Index g = (*chart_)[c].i;
        const bool edge =
            (*chart_)[c].at_bound(z) && !(*chart_)[c].at_bound(best[c]) && near_bound(best[c]) == z;
        if (!(shares[g] < least[g] + (edge ? 1e-8 : -1e-6))) continue;
        least[g] = shares[g];
        best[c] = x[c];
      }
    }
    if (best == at.site.x) return false;
    Site site = f_->visit(best);
    if (site.value() == kInf) return false;
    at.site = std::move(site);
    return true;
  }

  // The bound that a rho's coordinate may be fading into, or NaN.
  double near_bound(double z) const {
    const Reach& reach = chart_->spacing().reach;
    if (z > chart_->z_of(0.99)) return kMaxZ;
    return z < chart_->z_of(reach.continuous ? 0.01 : -0.99) ? reach.low : kNaN;
  }

  // About what the deviance gains if a coordinate moves so far and the others follow.
  static double cost(const Minimum& at, Index c, double distance) {
    const Spectrum spectrum(at.hessian);
    const auto shares = spectrum.vectors.row(c).transpose().array().square();
    return square(distance) / 2 / (shares / (spectrum.values.array().abs() + 1e-8)).sum();
  }

  void try_boundary(Index c, Minimum& best) const {
    const Coordinate& own = (*chart_)[c];
    Vector x = best.site.x;
    if (own.axis.fades) {
      x[c] = near_bound(x[c]);
    } else if (own.kind == Kind::Ma) {
      x[c] = std::abs(std::sin(x[c])) > 0.98 ? std::copysign(kTwoPi / 4, std::sin(x[c])) : kNaN;
    } else if (own.kind == Kind::Root || own.kind == Kind::Nugget) {
      x[c] = cost(best, c, x[c]) < 0.02 ? 0 : kNaN;
    } else {
      return;
    }
    if (std::isnan(x[c]) || x == best.site.x) return;
    if (own.axis.fades && f_->rows() > Sample::kRows && cost(best, c, 0.5) > 1) return;
    std::vector<Vector> points{x};
    for (const Index u : chart_->of(Kind::Nugget)) {
      // The variance of nu stays as it is if its innovations shrink as rho nears 1.
      if (own.axis.fades && x[u] > 2) {
        points.push_back(x);
        points[1][u] += 2 * (std::abs(x[c]) - std::abs(best.site.x[c]));
      }
      // Without a nugget, the white noise must come from nu.
      if (own.kind == Kind::Nugget && !chart_->of(Kind::Rho).empty()) {
        points.push_back(x);
        points[1][0] = chart_->z_of(0.02);
      }
    }
    for (const Vector& point : points) {
      Minimum edge{f_->visit(chart_->clamped(point)), best.held};
      edge.held[c] = true;
      edge = descend(std::move(edge), {});
      if (!(merit(edge) <= merit(best) + 2e-8 + 2 * edge.site.noise())) continue;
      best = std::move(edge);
      return;
    }
  }

  const WiderDeviance* f_;
  const WiderChart* chart_;
};

// Follows a minimum of the pilot on the real deviance. With luck the pilot's second derivatives
// serve there, and three or four visits are enough.
inline Minimum follow(const Minimum& rough, const WiderDeviance& pilot, const WiderDeviance& exact,
                      bool alike) {
  using Kind = Coordinate::Kind;
  const WiderChart& chart = exact.chart();
  const WiderChart& tied = pilot.chart();
  const bool same_chart = chart.size() == chart.dense();
  Vector x = same_chart ? rough.site.x : chart.coordinates(tied.model(rough.site.x));
  // A boundary has no slope, so the start keeps clear of them.
  const Vector given = x;
  for (Index c = 0; c < x.size(); ++c) {
    const Coordinate& own = chart[c];
    const bool continuous = chart.spacing().reach.continuous;
    if (own.axis.fades) {
      x[c] = std::clamp(x[c], chart.z_of(continuous ? 0.01 : -0.9995), chart.z_of(0.9995));
    }
    if (own.kind == Kind::Root && own.i == own.j && std::abs(x[c]) < 0.03) x[c] = 0.03;
    if (own.kind == Kind::Ma && std::abs(std::cos(x[c])) < 0.1)
      x[c] = std::asin(0.99 * std::sin(x[c]));
  }
  Minimum start{exact.visit(chart.clamped(x)), held_at_first(chart)};
  Stopping stopping;
  if (same_chart && x == given && chart.size() > 0) {
    const Matrix hessian = pilot.hessian(rough.site, start.held);
    start.hessian = hessian * (real(exact.rows()) / real(pilot.rows()));
    Matrix own = hessian;
    for (Index c = 0; c < own.rows(); ++c) own(c, c) += start.held[c] ? 100 : 0;
    if (alike && own.allFinite() && Spectrum(own).values.minCoeff() > 20)
      stopping = {1e-5, false, true};
  }
  return WiderSearch(exact).refine(std::move(start), stopping);
}

struct WiderOptimum {
  ErrorModel model;  // as the chart has it
  bool converged, unbounded, singular;
  std::vector<Index> vanished;
  Index parameters;
};

inline WiderOptimum search_wider(RowProblem& problem, const Options& options,
                                 const Execution& exec) {
  const Survey& survey = problem.survey();
  const Moments& m = problem.moments();
  const WiderChart chart(m, survey, options);
  const WiderChart tied(m, survey, options, true);
  const WiderDeviance exact(problem, chart, options);
  const bool whole = survey.sample.whole();
  const bool direct = whole && problem.numeric_rank() <= kNarrow && problem.slots() <= 32;
  std::optional<Pilot> sample;
  if (!direct) sample.emplace(problem, survey, options.effects, exec);
  RowProblem& few = sample && sample->problem() != nullptr ? *sample->problem() : problem;
  const WiderDeviance pilot(few, tied, options, whole ? 0 : 0.25);

  // What the sample cannot tell apart, all the rows still may.
  const auto redundant = [&](RowProblem& of) {
    const Counts counts(of.moments(), options.effects, 0);
    return redundant_coordinate(WiderDeviance(of, tied, options), starting_point(tied, 0),
                                held_at_first(tied), counts.divisor(false));
  };
  Index blamed = redundant(few);
  if (blamed >= 0 && !whole) blamed = redundant(problem);
  if (blamed >= 0) throw unidentified(tied, blamed);

  const bool one_stage = direct && chart.size() == chart.dense();
  const WiderSearch search(exact);
  std::vector<Minimum> rough = WiderSearch(pilot).explore(one_stage ? 1e-5 : 1e-3);
  // How far chance, or the pilot's other simplifications, can put the best minimum behind.
  const double chance = one_stage ? 0.2 : whole ? 6 : 1.5 * std::sqrt(real(pilot.rows()));
  const double first = rough[0].value();
  std::optional<Minimum> best;
  for (Index i = 0; i < std::min<Index>(length(rough), one_stage ? 4 : 3); ++i) {
    if (best && rough[i].value() > first + chance && search.merit(*best) < 1e99) break;
    const bool alike = !whole && m.longest <= survey.sample.longest();
    Minimum own =
        one_stage ? search.refine(std::move(rough[i])) : follow(rough[i], pilot, exact, alike);
    if (!best || search.merit(own) < search.merit(*best) - 1e-7) best = std::move(own);
  }
  if (!best || best->value() == kInf) throw NonFiniteError();
  if (auto groups = vanishing_groups(chart, *best, true); !groups.empty()) {
    throw GroupError(GroupError::Kind::Exact, false, std::move(groups));
  }
  const Vector& x = best->site.x;
  WiderOptimum out{chart.model(x),
                   best->converged,
                   false,
                   false,
                   vanishing_groups(chart, *best, false),
                   chart.size() - (chart.of(Coordinate::Kind::Group).empty() ? 0 : 1)};
  for (Index c = 0; c < chart.dense(); ++c) {
    const Coordinate& own = chart[c];
    const bool shared = own.kind == Coordinate::Kind::Rho || own.kind == Coordinate::Kind::Ar;
    out.unbounded |= shared && std::abs(x[c]) >= kMaxZ;
    out.singular |= own.kind == Coordinate::Kind::Root && own.i == own.j && x[c] == 0;
  }
  return out;
}

}  // namespace arpanel::detail
