// What arrives at each user's antennas, and the combiners and rates that follow:
// problem/receivers.py. The noise is 1.
#pragma once
#include "cholesky.hpp"
#include "links.hpp"

class Covariances {
 public:
  void reset(const Row& row) {
    Q = row.user_antennas, S = row.streams;
    parts_.zeros(row.users * (S + 1), Q * Q);
  }

  // At user k, stream i arrives with the gains g [user antenna], and that share of their power.
  void add(int k, int i, const Double* g, double share) {
    Double* total = part(k, std::min<unsigned>(i - k * S, S));
    FOR (q, Q)
      FOR (p, Q) total[q * Q + p].add(share * g[q], conj(g[p]));
  }

  // log2 det T_k − log2 det Φ_k.
  double rate(int k) {
    if (Q == 1) return std::log1p(part(k, 0)->re / (1 + part(k, 1)->re)) / std::log(2.0);
    double nats = 0;
    for (int sign : {1, -1}) {
      const Double* root = factor(k, 1, [&](int) { return sign > 0; });
      FOR (q, Q) nats -= 2 * sign * std::log(root[q * Q + q].re);
    }
    return std::max(nats, 0.0) / std::log(2.0);
  }

  // The Cholesky factor of the noise, the others' streams, and those own streams t that count.
  template <class F>
  const Double* factor(int k, double noise, F counts) {
    sum_.zeros(Q, Q);
    FOR (t, S + 1)
      FOR (n, t == S || counts(t) ? Q * Q : 0) sum_[0][n] = sum_[0][n] + part(k, t)[n];
    double trace = 0;
    FOR (q, Q) trace += sum_[q][q].re;
    FOR (q, Q) sum_[q][q].re += std::max(noise, 1e-14 * trace);
    factorise(sum_, Q);
    return sum_[0];
  }

  // The principal eigenvector of the covariance of the user's stream s over that of all else.
  const Double* combiner(const Row& row, int k, int s, double noise) {
    const Double* root = factor(k, noise, [&](int t) { return row.parts ? t > s : t != s; });
    columns_.resize(Q, Q);
    FOR (p, Q) {
      FOR (q, Q) columns_[p][q] = part(k, s)[q * Q + p];
      solve(root, columns_[p], Q);
    }
    FOR (squaring, row.share == 1 ? 0 : 4) {
      const double scale = 1 / (inner(columns_[0], columns_[0], Q * Q) + 1e-40);
      square_.zeros(Q, Q);
      FOR (p, Q)
        FOR (n, Q)
          FOR (q, Q) square_[p][q].add(columns_[n][q], scale * columns_[p][n]);
      std::swap(columns_, square_);
    }
    Double* best = columns_[0];
    FOR (p, Q)
      if (inner(columns_[p], columns_[p], Q) > inner(best, best, Q)) best = columns_[p];
    const double unit = 1 / sqrt(inner(best, best, Q) + 1e-40);
    FOR (q, Q) best[q] = unit * best[q];
    return best;
  }

 private:
  int Q = 0, S = 0;
  Table<Double> parts_, sum_, columns_, square_;

  // At user k: the covariance of its own stream t; or for t = S, that of all the others.
  Double* part(int k, int t) { return parts_[k * (S + 1) + t]; }
};
