// One AP's beamspace and its choice of beams: beams/beamspace.py and selection.py.
// Here the lanes are beams, or antennas.
#pragma once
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
    power_.resize(s_.users, width_);
    leak_.resize(1, width_), score_.resize(1, width_);
    if (same) return;
    s_.rows = 0;  // until the codebook is whole
    codebook.zeros(N, width_), waves_.zeros(width_, N);
    auto phase = [&](int beam, int antenna, int n) {
      return (beam - (broadside ? n / 2 : (n - 1) / 2.0)) * (antenna - (n - 1) / 2.0) / n;
    };
    FOR (beam, N)
      FOR (n, N) {
        const int c = setup.columns;
        const double turns = phase(beam / c, n / c, setup.rows) + phase(beam % c, n % c, c);
        const float cosine = std::cos(2 * PI * turns) / sqrt(N),
                    sine = std::sin(2 * PI * turns) / sqrt(N);
        codebook[beam][n / W].re[n % W] = cosine, codebook[beam][n / W].im[n % W] = -sine;
        if (n < N / 2)
          waves_[beam / W][n][beam % W] = cosine, waves_[beam / W][N / 2 + n][beam % W] = sine;
        if (2 * n + 1 == N) waves_[beam / W][N - 1][beam % W] = cosine;
      }
    s_.rows = setup.rows;
  }

  // From h [user][antenna], which is scaled already: beams [chain], and out [user][chain].
  void select(const Single* h, const uint8_t* serving, int64_t* beams, Single* out) {
    transform(h, s_.users);
    FOR (k, s_.users)
      FOR (part, width_) power_[k][part] = norm(seen_[k][part]);
    choose(serving, beams), pick(s_.users, beams, out);
  }

  // Beams for that many rows h(n) [user][user antenna][antenna], whose phases differ.
  template <class F>
  void select_by_energy(F h, int rows, int user_antennas, const uint8_t* serving, int64_t* beams) {
    power_.zeros(s_.users, width_);
    FOR (row, rows) {
      transform(h(row), s_.users * user_antennas);
      FOR (k, s_.users)
        FOR (q, user_antennas)
          FOR (part, width_) power_[k][part] += norm(seen_[k * user_antennas + q][part]);
    }
    FOR (k, s_.users)
      FOR (part, width_)
        seen_[k][part] = {sqrt(power_[k][part] /= float(rows * user_antennas)), V{}};
    choose(serving, beams);
  }

  // Put that many channels on beams that are chosen already.
  void project(const Single* h, int count, const int64_t* beams, Single* out) {
    transform(h, count), pick(count, beams, out);
  }

  // One precoder z [chain] at the antennas, times `root`.
  template <class T>
  void to_antennas(const Single* z, const int64_t* beams, T root, Complex<T>* out) const {
    FOR (part, width_) {
      C total{};
      FOR (n, s_.chains)
        if (beams[n] >= 0) total = total + in_lanes(z[n]) * codebook[beams[n]][part];
      Complex<T> entries[W];
      FOR (j, W) entries[j] = {root * total.re[j], root * total.im[j]};
      if ((part + 1) * W <= N)
        memcpy(out + part * W, entries, sizeof entries);
      else
        std::copy_n(entries, N % W, out + part * W);
    }
  }

 private:
  static constexpr int H = W / 2;  // the lanes of a Half
  ucf_setup s_{};
  int N = 0, width_ = 0;
  bool broadside_ = false;
  Table<V> waves_;                          // [beam / W][as `paired_`]
  Table<Single> paired_;                    // [user][the sums, then the differences]
  Table<C> seen_;                           // [user][beam / W]
  Table<V> power_, takers_, leak_, score_;  // the first as `seen_`, and the rest one row
  std::vector<int> served_, own_;           // the served users, and each one's beam
  std::vector<int> stronger_, ranked_, queue_;
  std::vector<std::pair<float, int>> order_;
  Table<Complex<Half>> gram_, columns_, solved_;  // the last two are [beam / H][served user]
  std::vector<double> peak_;

  Single gain(int k, unsigned beam) const {
    return {seen_[k][beam / W].re[beam % W], seen_[k][beam / W].im[beam % W]};
  }
  float& takers(int beam) { return takers_.at(0, beam); }

  void pick(int count, const int64_t* beams, Single* out) const {
    const int R = s_.chains;
    FOR (n, R) {
      if (beams[n] < 0) {
        FOR (k, count) out[k * R + n] = {};
        continue;
      }
      const float* entry = reinterpret_cast<const float*>(seen_[0] + beams[n] / W) + beams[n] % W;
      FOR (k, count) out[k * R + n] = {entry[k * width_ * 2 * W], entry[k * width_ * 2 * W + W]};
    }
  }
  // Antennas n and N − 1 − n have opposite phases in every beam. So their sum meets a cosine, and
  // i times their difference a sine, which takes half the products.
  void transform(const Single* h, int count) {
    seen_.resize(count, width_), paired_.resize(count, N);
    FOR (k, count) {
      const Single* from = h + k * N;
      Single* to = paired_[k];
      int n = 0;
      if (N % 2) to[N - 1] = from[N / 2];
      for (; n + W / 2 <= N / 2; n += W / 2) {
        const V a = side_by_side(from + n), b = swapped<W - 2>(side_by_side(from + N - n - W / 2));
        store(to + n, a + b), store(to + N / 2 + n, times_i(a - b));
      }
      for (; n < N / 2; ++n)
        to[n] = from[n] + from[N - 1 - n],
        to[N / 2 + n] = Single{0, 1} * (from[n] - from[N - 1 - n]);
    }
    FOR (part, width_)
      multiply<false>(paired_[0], N, 1, waves_[part], N, count,
                      [&](int k, C x) { seen_[k][part] = x; });
  }

  void choose(const uint8_t* serving, int64_t* beams) {
    interference_aware(serving);
    if (s_.inter_cluster) avoid_other_clusters(serving);
    fill(beams);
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

  // Once for each of the others, add the free beam that lowers tr(G⁻¹) most, for G = AᴴA + εI.
  void settle(int waiting) {
    const int U = served_.size(), parts = (N + H - 1) / H;
    columns_.resize(parts, U), peak_.resize(U);
    FOR (i, U) {
      peak_[i] = highest(power_[served_[i]], width_).second;
      FOR (part, parts)
        FOR (j, H) {
          const Single entry = gain(served_[i], part * H + j);
          columns_[part][i].re[j] = entry.re, columns_[part][i].im[j] = entry.im;
        }
    }
    solve_for_each_beam(U, parts);
    FOR (round, waiting) {
      std::pair<double, int> beam{-1, 0}, user{-1, 0};  // a score, and minus the index
      FOR (part, parts) {
        const Complex<Half>* x = solved_[part];
        const Half fall = inner(x, x, U) / (1 + inner(columns_[part], x, U));
        for (int n = part * H; n < std::min(N, (part + 1) * H); ++n)
          if (const double score = takers(n) ? -1 : fall[n % H]; score > beam.first)
            beam = {score, -n};
      }
      FOR (i, U)
        if (own_[i] < 0) {
          const double scale = std::pow(std::max(peak_[i], 1e-100), 1 - 1e-6);
          user = std::max(user, {power_.at(served_[i], -beam.second) / scale, -i});
        }
      takers(own_[-user.second] = -beam.second) = 1;
      add_beam(-beam.second, U, parts);
    }
  }

  // `solved_` gets G⁻¹a for each beam's column a.
  void solve_for_each_beam(int U, int parts) {
    const auto [weakest, strongest] = std::minmax_element(peak_.begin(), peak_.end());
    gram_.zeros(U, U);
    FOR (part, parts) {
      Half is_taken;
      FOR (j, H) is_taken[j] = takers(part * H + j);
      FOR (i, U)
        FOR (j, i + 1) gram_[i][j].add(is_taken * columns_[part][i], conj(columns_[part][j]));
    }
    FOR (i, U) {  // after which all lanes have the same matrix
      FOR (j, i + 1) gram_[i][j] = {folded(gram_[i][j].re, 1), folded(gram_[i][j].im, 1)};
      gram_[i][i].re += std::max({1e-3 * *weakest, 1e-10 * *strongest, 1e-100});
    }
    factorise(gram_, U), solved_ = columns_;
    FOR (part, parts) solve(gram_[0], solved_[part], U);
  }

  // The same once G has gained that beam, by Sherman and Morrison.
  void add_beam(int beam, int U, int parts) {
    const int part = beam / H, j = beam % H;
    const double scale = 1 / (1 + inner(columns_[part], solved_[part], U)[j]);
    Complex<Half>* x = gram_[0];  // which is no longer needed
    FOR (i, U) x[i] = {solved_[part][i].re[j] - Half{}, solved_[part][i].im[j] - Half{}};
    FOR (n, parts) {
      Complex<Half> share{};
      FOR (i, U) share.add(conj(x[i]), columns_[n][i]);
      FOR (i, U) solved_[n][i].add((-scale - Half{}) * share, x[i]);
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

  // The users' beams, then the strongest of the rest. A beam's place is the count of stronger
  // ones, which takes no branch. Ties fall as in torch's topk.
  void fill(int64_t* beams) {
    const int R = s_.chains;
    FOR (part, width_) {
      V total{};
      FOR (k, s_.users) total += power_[k][part];
      score_[0][part] = takers_[0][part] > 0 ? all(INFINITY) : total;
    }
    stronger_.resize(width_ * W), ranked_.resize(N), queue_.resize(N);
    FOR (part, width_) {
      Ints count{};
      FOR (n, N) count -= score_.at(0, n) > score_[0][part];
      memcpy(&stronger_[part * W], &count, sizeof count);
    }
    if (std::accumulate(&stronger_[0], &stronger_[0] + N, 0) == N * (N - 1) / 2) {
      FOR (n, N) ranked_[stronger_[n]] = n;
    } else {
      FOR (n, N) queue_[n] = stronger_[n] << 16 | n;
      auto is_before = [](int a, int b) { return a >> 16 < b >> 16; };
      std::nth_element(queue_.begin(), queue_.begin() + R - 1, queue_.end(), is_before);
      if (R > 17)
        std::sort(queue_.begin(), queue_.begin() + R - 1, is_before);  // else it is stable
      std::iota(stronger_.begin(), stronger_.end(), 0);  // from here on, each count's next place
      FOR (n, R) ranked_[stronger_[queue_[n] >> 16]++] = queue_[n] & 0xffff;
    }
    FOR (n, R) beams[n] = s_.fill_spare || R == N || takers(ranked_[n]) ? ranked_[n] : -1;
  }
};
