// The rival, on the same gains and combine: classical/linear.py, preconditioned.py and
// batched_lbfgs.py.
#pragma once
#include "network.hpp"

// The Cholesky factors of Σ_k v_k h_k h_kᴴ + ridge · I, in double precision, for a block's links.
inline void factorise(const Links& links, int b, const V* v, V ridge, Table<Complex<Wide>>& a) {
  const int R = links.chains;
  auto wide = [](V x) { return __builtin_convertvector(x, Wide); };
  a.zeros(R + 1, R);
  Complex<Wide>* h = a[R];
  FOR (k, links.users) {
    FOR (n, R) h[n] = {wide(links.channel(b, k, n).re), wide(links.channel(b, k, n).im)};
    FOR (i, R)
      FOR (j, i + 1) a[i][j].add(wide(v[k]) * h[i], conj(h[j]));
  }
  Wide trace{};
  FOR (n, R) trace += a[n][n].re;
  FOR (n, R) a[n][n].re += wide(ridge) + 1e-13 * trace;
  factorise(a, R);
}
inline C narrow(Complex<Wide> x) {
  return {__builtin_convertvector(x.re, V), __builtin_convertvector(x.im, V)};
}

class Lbfgs {
 public:
  Table<C> z;
  Measured users;

  void rzf_equal(Links& links) {
    const int R = links.chains;
    z.resize(links.blocks, R), each_.resize(links.blocks), v_.assign(links.users, all(1));
    FOR (b, links.blocks) {
      factorise(links, b, v_.data(), links.load[b], matrix_);
      Complex<Wide>* x = matrix_[R];
      FOR (n, R)
        x[n] = {__builtin_convertvector(links.own[b][n].re, Wide),
                __builtin_convertvector(links.own[b][n].im, Wide)};
      solve(matrix_[0], x, R);
      const Wide unit = 1 / sqrt(inner(x, x, R) + 1e-200);
      FOR (n, R) z[b][n] = narrow(unit * x[n]);
      each_[b] = inner(z[b], z[b], R);
    }
    links.ap_sum(each_);
    FOR (b, links.blocks)
      FOR (n, R) z[b][n] = 1 / sqrt(max(each_[b], all(1))) * z[b][n];
  }

  void run(const Row& row, Links& links, int iterations, int memory, double anneal_db) {
    links.gather(row, 1), rzf_equal(links);
    if (!iterations) return;
    weights_.assign(links.groups, V{});
    FOR (g, links.groups)
      FOR (j, W)
        if (links.stream[g][j] < row.users) weights_[g][j] = row.weights[int(links.stream[g][j])];
    const int stages = std::min(4, iterations), size = links.blocks * (links.chains + 1);
    noise_ = falling_noise(anneal_db, 0, stages);
    precondition(links);
    points_.zeros(5, size), steps_.resize(memory, size), changes_.resize(memory, size);
    rho_.resize(memory), shares_.resize(memory);
    C *x = points_[0], *gradient = points_[1], *trial = points_[2], *found = points_[3],
      *step = points_[4];
    auto dot = [&](const C* a, const C* b) { return double(sum(inner(a, b, size))); };
    double value = evaluate(links, x, gradient), scale = 0.2;
    bool failed = false;
    FOR (number, iterations) {
      if (const float noise = falling_noise(anneal_db, number * stages / iterations, stages);
          noise != noise_)
        noise_ = noise, value = evaluate(links, x, gradient), failed = false;
      FOR (n, size) step[n] = failed ? all(0.3f) * step[n] : gradient[n];
      if (!failed) {  // the two-loop recursion
        const int oldest = std::max(0, number - memory);
        for (int m = number - 1; m >= oldest; --m) {
          const V share =
              all(shares_[m % memory] = rho_[m % memory] * dot(steps_[m % memory], step));
          FOR (n, size) step[n] = step[n] - share * changes_[m % memory][n];
        }
        FOR (n, size) step[n] = all(scale) * step[n];
        for (int m = oldest; m < number; ++m) {
          const V share =
              all(shares_[m % memory] - rho_[m % memory] * dot(changes_[m % memory], step));
          FOR (n, size) step[n] = step[n] + share * steps_[m % memory][n];
        }
      }
      FOR (n, size) trial[n] = x[n] + step[n];
      const double reached = evaluate(links, trial, found);
      // A gain too small for float to show is no failure, or it would never leave a saddle.
      failed = !(reached >= value * (1 - 3e-7) + 1e-4 * std::max(0.0, dot(step, gradient)));
      C* change = changes_[number % memory];
      FOR (n, size)
        change[n] = failed ? C{} : gradient[n] - found[n],
        steps_[number % memory][n] = failed ? C{} : step[n];
      const double curvature = dot(step, change), length = dot(change, change);
      const bool concave = curvature > 1e-10 * sqrt(length * dot(step, step)) + 1e-30 && length > 0;
      rho_[number % memory] = concave ? 1 / curvature : 0;
      scale = concave ? curvature / length : curvature < 0 ? scale / 0.3 : scale;
      if (!failed) std::swap(x, trial), std::swap(gradient, found), value = reached;
    }
    place(links, x);
  }

 private:
  // A point is [block][chain + 1]. The last entry is the link's even part of its AP's slack.
  Table<C> points_, steps_, changes_, origin_, roots_;
  Table<Complex<Wide>> matrix_;
  std::vector<V> weights_, pull_, price_, each_, shrink_, slack_, first_slack_, slack_scale_, v_;
  std::vector<C> slope_;
  std::vector<double> rho_, shares_;
  float noise_;

  double measure(const Links& links) {
    users.measure(links, z, false, noise_);
    pull_.resize(links.groups), price_.resize(links.groups);
    double value = 0;
    FOR (g, links.groups) {
      const V sinr = users.wanted[g] / users.interference[g];
      pull_[g] = weights_[g] / (users.wanted[g] + users.interference[g]),
      price_[g] = pull_[g] * sinr;
      const V whole = 1 + sinr, lost = sinr - (whole - 1);  // in rounding, where the SINR is small
      const V rates = weights_[g] * (log(whole) + lost / whole);
      FOR (j, links.period) value += rates[j];
    }
    return value / LN2;
  }

  void precondition(Links& links) {
    const int R = links.chains, B = links.blocks;
    origin_ = z, roots_.resize(B, R * R), first_slack_.resize(B), slack_scale_.resize(B);
    slack_.resize(B), shrink_.resize(B), slope_.resize(links.users);
    measure(links);
    FOR (b, B) {
      C gain{};
      FOR (n, R) gain.add(conj(links.own[b][n]), z[b][n]);
      each_[b] = abs(pull_[b / links.depth] * real_dot(gain, users.own(links, b)));
      slack_[b] = inner(z[b], z[b], R);
    }
    links.ap_sum(each_), links.ap_sum(slack_);
    float most = 0;
    FOR (b, B)
      FOR (j, W) most = std::max(most, each_[b][j]);
    FOR (b, B) {
      const V ridge = 5 * each_[b] + (1e-4f * most + 1e-30f);
      FOR (k, links.users)
        v_[k] = links.is_own(b / links.depth, k) ? V{} : all(links.of_user(price_, k));
      factorise(links, b, v_.data(), ridge, matrix_);
      FOR (n, R * R) roots_[b][n] = narrow(matrix_[0][n]);
      first_slack_[b] =
          sqrt(max(slack_[b] > 1 - 1e-6f ? V{} : 1 - slack_[b], all(1e-8f)) / links.load[b]);
      slack_scale_[b] = 1 / sqrt(ridge);
    }
  }

  // z = y / √(Σ‖y‖² + s²) over each AP's links, with y = the origin + C x.
  void place(Links& links, const C* x) {
    const int R = links.chains;
    FOR (b, links.blocks) {
      std::copy_n(x + b * (R + 1), R, z[b]);
      solve_upper(roots_[b], z[b], R);
      FOR (n, R) z[b][n] = z[b][n] + origin_[b][n];
      slack_[b] = first_slack_[b] + slack_scale_[b] * x[b * (R + 1) + R].re;
      shrink_[b] = inner(z[b], z[b], R) + slack_[b] * slack_[b];
    }
    links.ap_sum(shrink_);
    FOR (b, links.blocks) {
      shrink_[b] = 1 / sqrt(shrink_[b] + 1e-30f), slack_[b] *= shrink_[b];
      FOR (n, R) z[b][n] = shrink_[b] * z[b][n];
    }
  }

  // The weighted sum-rate at x, and its gradient in x.
  double evaluate(Links& links, const C* x, C* gradient) {
    const int R = links.chains;
    place(links, x);
    const double value = measure(links);
    FOR (b, links.blocks) {
      const int g = b / links.depth;
      FOR (k, links.users)
        slope_[k] = 2 / LN2 * (links.is_own(g, k) ? pull_[g] : all(-links.of_user(price_, k))) *
                    users.of(links, b)[k];
      links.combine(b, slope_.data(), [&](int n, C entry) { gradient[b * (R + 1) + n] = entry; });
      each_[b] = inner(z[b], gradient + b * (R + 1), R);
    }
    links.ap_sum(each_);
    FOR (b, links.blocks) {
      C* own = gradient + b * (R + 1);
      FOR (n, R) own[n] = shrink_[b] * (own[n] - each_[b] * z[b][n]);
      solve_lower(roots_[b], own, R);
      own[R] = {-each_[b] * slack_[b] * shrink_[b] * slack_scale_[b], V{}};
    }
    return value;
  }
};
