// One AP's beamspace and its choice of beams: beams/beamspace.py and selection.py.
// Here the lanes are beams, or antennas.
#pragma once
#include <numeric>

#include "cholesky.hpp"
#include "links.hpp"
#include "ucf.h"

class Beams {
 public:
  Table<C> codebook;  // [beam][antenna / W]. It is symmetric.

  void prepare(const ucf_setup& setup) {
    const bool same = setup.rows == s_.rows && setup.columns == s_.columns;
    s_ = setup, N = setup.rows * setup.columns, width_ = (N + W - 1) / W;
    seen_.resize(s_.users, width_), power_.resize(s_.users, width_), sums_.resize(2, width_);
    if (same) return;
    s_.rows = 0;  // until the codebook is whole
    codebook.zeros(N, width_);
    auto phase = [](int a, int b, int n) { return (a - (n - 1) / 2.0) * (b - (n - 1) / 2.0) / n; };
    FOR (beam, N)
      FOR (n, N) {
        const int c = setup.columns;
        const double turns = phase(beam / c, n / c, setup.rows) + phase(beam % c, n % c, c);
        codebook[beam][n / W].re[n % W] = std::cos(2 * M_PI * turns) / sqrt(N);
        codebook[beam][n / W].im[n % W] = -std::sin(2 * M_PI * turns) / sqrt(N);
      }
    s_.rows = setup.rows;
  }

  // From h [user][antenna], which is scaled already: beams [chain], and out [user][chain].
  void select(const Single* h, const uint8_t* serving, int64_t* beams, Single* out) {
    const int K = s_.users, R = s_.chains;
    int first = 0;
    for (; first + 4 <= K; first += 4) transform<4>(h, first);
    for (; first < K; ++first) transform<1>(h, first);
    if (s_.digital || (R == N && K > N)) {
      std::iota(beams, beams + R, 0);
    } else {
      interference_aware(serving);
      if (s_.inter_cluster) avoid_other_clusters(serving);
      fill(beams);
    }
    FOR (n, R)
      FOR (k, K) out[k * R + n] = beams[n] < 0 ? Single{} : gain(k, beams[n]);
  }

 private:
  ucf_setup s_{};
  int N = 0, width_ = 0;
  Table<C> seen_;
  Table<V> power_, sums_;  // the latter over all users, and the most over the unserved
  std::vector<int> served_, own_, count_;  // the served users; each one's beam; each beam's users
  std::vector<std::pair<float, int>> order_;
  Table<Double> gram_, columns_;

  Single gain(int k, unsigned beam) const {
    return {seen_[k][beam / W].re[beam % W], seen_[k][beam / W].im[beam % W]};
  }
  float power(int k, unsigned beam) const { return power_[k][beam / W][beam % W]; }
  float leak(unsigned beam) const { return sums_[1][beam / W][beam % W]; }
  // The first n below `count` with the highest value.
  template <class F>
  static int highest(int count, F value) {
    int best = 0;
    auto top = value(0);
    for (int n = 1; n < count; ++n)
      if (const auto here = value(n); here > top) top = here, best = n;
    return best;
  }

  template <int TILE>
  void transform(const Single* h, int first) {
    FOR (part, width_) {
      C total[TILE] = {};
      FOR (n, N)
        FOR (k, TILE) {
          const Single entry = h[size_t(first + k) * N + n];
          total[k].add(conj(codebook[n][part]), {all(entry.re), all(entry.im)});
        }
      FOR (k, TILE) power_[first + k][part] = norm(seen_[first + k][part] = total[k]);
    }
  }

  // IA-BS: a user keeps its strongest beam, if nobody else wants it.
  void interference_aware(const uint8_t* serving) {
    served_.clear(), own_.clear(), count_.assign(N, 0);
    FOR (k, s_.users)
      if (serving[k]) {
        served_.push_back(k), own_.push_back(highest(N, [&](int n) { return power(k, n); }));
        ++count_[own_.back()];
      }
    int waiting = 0;
    for (int& beam : own_)
      if (count_[beam] > 1) beam = -1, ++waiting;
    if (!waiting) return;
    for (int& count : count_) count = count == 1;
    settle(waiting);
  }

  // Once for each of the others, add the free beam that lowers tr((AᴴA + εI)⁻¹) most.
  void settle(int waiting) {
    const int U = served_.size();
    columns_.resize(N + 2, U);
    Double *x = columns_[N], *peak = columns_[N + 1];
    double weakest = 1e300, strongest = 0;
    FOR (i, U) {
      peak[i] = {};
      FOR (n, N) {
        columns_[n][i] = {gain(served_[i], n).re, gain(served_[i], n).im};
        peak[i].re = std::max(peak[i].re, norm(columns_[n][i]));
      }
      weakest = std::min(weakest, peak[i].re), strongest = std::max(strongest, peak[i].re);
    }
    FOR (round, waiting) {
      gram_.zeros(U, U);
      FOR (i, U) gram_[i][i].re = std::max({1e-3 * weakest, 1e-10 * strongest, 1e-100});
      FOR (n, N)
        FOR (i, count_[n] ? U : 0)
          FOR (j, i + 1) gram_[i][j].add(columns_[n][i], conj(columns_[n][j]));
      factorise(gram_, U);
      const int beam = highest(N, [&](int n) {
        if (count_[n]) return -1.0;
        std::copy_n(columns_[n], U, x);
        solve(gram_[0], x, U);
        return inner(x, x, U) / (1 + inner(columns_[n], x, U));
      });
      const int user = highest(U, [&](int i) {
        return own_[i] < 0
                   ? norm(columns_[beam][i]) / std::pow(std::max(peak[i].re, 1e-100), 1 - 1e-6)
                   : -1;
      });
      own_[user] = beam, count_[beam] = 1;
    }
  }

  // Move users, strongest first, off beams that hit an unserved user too hard.
  void avoid_other_clusters(const uint8_t* serving) {
    FOR (part, width_) {
      V most{};
      FOR (k, s_.users) most = serving[k] ? most : max(most, power_[k][part]);
      sums_[1][part] = most;
    }
    const float gamma = s_.gamma;
    order_.clear();
    FOR (i, served_.size()) {
      const float wanted = power(served_[i], std::max(0, own_[i]));
      if (own_[i] >= 0 && leak(own_[i]) > gamma * wanted) order_.emplace_back(-wanted, i);
    }
    std::sort(order_.begin(), order_.end());
    for (const auto& entry : order_) {
      const int i = entry.second, k = served_[i];
      auto passing = [&](int n) {
        return (leak(n) <= gamma * power(k, n)) & !count_[n] ? power(k, n) : 0;
      };
      if (const int beam = highest(N, passing); passing(beam) > 0)
        count_[own_[i]] = 0, own_[i] = beam, count_[beam] = 1;
    }
  }

  // The users' beams, then the strongest of the rest. As in torch's topk, so that ties fall alike.
  void fill(int64_t* beams) {
    const int R = s_.chains;
    FOR (part, width_) {
      V total{};
      FOR (k, s_.users) total += power_[k][part];
      sums_[0][part] = total;
    }
    order_.resize(N);
    FOR (n, N) order_[n] = {count_[n] ? INFINITY : sums_[0][n / W][n % W], n};
    auto stronger = [](const auto& a, const auto& b) { return a.first > b.first; };
    std::nth_element(order_.begin(), order_.begin() + R - 1, order_.end(), stronger);
    std::sort(order_.begin(), order_.begin() + R - 1, stronger);
    FOR (n, R)
      beams[n] = R == N || s_.fill_spare || count_[order_[n].second] ? order_[n].second : -1;
  }
};
