// One AP's beamspace and its choice of beams: beams/beamspace.py and selection.py.
// Here the lanes are beams, or antennas.
#pragma once
#include <numeric>

#include "cholesky.hpp"
#include "links.hpp"
#include "ucf.h"

class Beams {
 public:
  Table<C> codebook;  // [beam][antenna / W]

  void prepare(const ucf_setup& setup, bool broadside) {
    const bool same =
        setup.rows == s_.rows && setup.columns == s_.columns && broadside == broadside_;
    s_ = setup, N = setup.rows * setup.columns, width_ = (N + W - 1) / W, broadside_ = broadside;
    seen_.resize(s_.users, width_), power_.resize(s_.users, width_);
    leak_.resize(1, width_), score_.resize(1, width_);
    if (same) return;
    s_.rows = 0;  // until the codebook is whole
    codebook.zeros(N, width_), transposed_.zeros(N, width_);
    auto phase = [&](int beam, int antenna, int n) {
      return (beam - (broadside ? n / 2 : (n - 1) / 2.0)) * (antenna - (n - 1) / 2.0) / n;
    };
    FOR (beam, N)
      FOR (n, N) {
        const int c = setup.columns;
        const double turns = phase(beam / c, n / c, setup.rows) + phase(beam % c, n % c, c);
        C &entry = codebook[beam][n / W], &mirrored = transposed_[n][beam / W];
        entry.re[n % W] = mirrored.re[beam % W] = std::cos(2 * M_PI * turns) / sqrt(N);
        entry.im[n % W] = mirrored.im[beam % W] = -std::sin(2 * M_PI * turns) / sqrt(N);
      }
    s_.rows = setup.rows;
  }

  // From h [user][antenna], which is scaled already: beams [chain], and out [user][chain].
  void select(const Single* h, const uint8_t* serving, int64_t* beams, Single* out) {
    const int K = s_.users, R = s_.chains;
    transform(h);
    if (s_.digital || (R == N && K > N)) {
      std::iota(beams, beams + R, 0);
    } else {
      interference_aware(serving);
      if (s_.inter_cluster) avoid_other_clusters(serving);
      fill(beams);
    }
    pick(beams, out);
  }
  // The same, for beams that are chosen already.
  void project(const Single* h, const int64_t* beams, Single* out) {
    transform(h), pick(beams, out);
  }

 private:
  ucf_setup s_{};
  int N = 0, width_ = 0;
  bool broadside_ = false;
  Table<C> transposed_;                     // [antenna][beam / W]
  Table<C> seen_;                           // [user][beam / W]
  Table<V> power_, takers_, leak_, score_;  // the first as `seen_`, and the rest one row
  std::vector<int> served_, own_;           // the served users, and each one's beam
  std::vector<std::pair<float, int>> order_;
  Table<Double> gram_, columns_;

  Single gain(int k, unsigned beam) const {
    return {seen_[k][beam / W].re[beam % W], seen_[k][beam / W].im[beam % W]};
  }
  float& takers(int beam) { return takers_.at(0, beam); }

  void pick(const int64_t* beams, Single* out) const {
    const int K = s_.users, R = s_.chains;
    FOR (n, R)
      FOR (k, K) out[k * R + n] = beams[n] < 0 ? Single{} : gain(k, beams[n]);
  }
  void transform(const Single* h) {
    int first = 0;
    for (; first + 4 <= s_.users; first += 4) transform<4>(h, first);
    for (; first < s_.users; ++first) transform<1>(h, first);
  }
  template <int TILE>
  void transform(const Single* h, int first) {
    FOR (part, width_) {
      C total[TILE] = {};
      FOR (n, N)
        FOR (k, TILE) {
          const Single entry = h[size_t(first + k) * N + n];
          total[k].add(conj(transposed_[n][part]), {all(entry.re), all(entry.im)});
        }
      FOR (k, TILE) power_[first + k][part] = norm(seen_[first + k][part] = total[k]);
    }
  }

  // IA-BS: a user keeps its strongest beam, if nobody else wants it.
  void interference_aware(const uint8_t* serving) {
    served_.clear(), own_.clear(), takers_.zeros(1, width_);
    FOR (k, s_.users)
      if (serving[k]) {
        served_.push_back(k), own_.push_back(highest(power_[k], width_).first);
        ++takers(own_.back());
      }
    int waiting = 0;
    for (int& beam : own_)
      if (takers(beam) > 1) beam = -1, ++waiting;
    if (!waiting) return;
    FOR (n, N) takers(n) = takers(n) == 1;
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
        if (takers(n))
          FOR (i, U)
            FOR (j, i + 1) gram_[i][j].add(columns_[n][i], conj(columns_[n][j]));
      factorise(gram_, U);
      std::pair<double, int> beam{-1, 0}, user{-1, 0};  // a score, and minus the index
      FOR (n, N)
        if (!takers(n)) {
          std::copy_n(columns_[n], U, x);
          solve(gram_[0], x, U);
          beam = std::max(beam, {inner(x, x, U) / (1 + inner(columns_[n], x, U)), -n});
        }
      FOR (i, U)
        if (own_[i] < 0) {
          const double scale = std::pow(std::max(peak[i].re, 1e-100), 1 - 1e-6);
          user = std::max(user, {norm(columns_[-beam.second][i]) / scale, -i});
        }
      takers(own_[-user.second] = -beam.second) = 1;
    }
  }

  // Move users, strongest first, off beams that hit an unserved user too hard.
  void avoid_other_clusters(const uint8_t* serving) {
    FOR (part, width_) {
      V most{};
      FOR (k, s_.users) most = max(most, power_[k][part] * float(!serving[k]));
      leak_[0][part] = most;
    }
    const float gamma = s_.gamma;
    order_.clear();
    FOR (i, served_.size())
      if (own_[i] >= 0) {
        const float wanted = power_.at(served_[i], own_[i]);
        if (leak_.at(0, own_[i]) > gamma * wanted) order_.emplace_back(-wanted, i);
      }
    std::sort(order_.begin(), order_.end());
    for (const auto& entry : order_) {
      const V* power = power_[served_[entry.second]];
      FOR (n, width_) {
        const Ints passes = (leak_[0][n] <= gamma * power[n]) & (takers_[0][n] == 0);
        score_[0][n] = passes ? power[n] : V{};
      }
      if (const auto [beam, passing] = highest(score_[0], width_); passing > 0)
        takers(std::exchange(own_[entry.second], beam)) = 0, takers(beam) = 1;
    }
  }

  // The users' beams, then the strongest of the rest. As in torch's topk, so that ties fall alike.
  void fill(int64_t* beams) {
    const int R = s_.chains;
    FOR (part, width_) {
      V total{};
      FOR (k, s_.users) total += power_[k][part];
      score_[0][part] = takers_[0][part] > 0 ? all(INFINITY) : total;
    }
    order_.resize(N);
    FOR (n, N) order_[n] = {score_.at(0, n), n};
    auto stronger = [](const auto& a, const auto& b) { return a.first > b.first; };
    std::nth_element(order_.begin(), order_.begin() + R - 1, order_.end(), stronger);
    std::sort(order_.begin(), order_.begin() + R - 1, stronger);
    FOR (n, R)
      beams[n] = R == N || s_.fill_spare || takers(order_[n].second) ? order_[n].second : -1;
  }
};
