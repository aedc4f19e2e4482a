// What the users make of a row's dense precoders: problem/receivers.py and downlink.py.
// All sums are in double precision, since deep nulls cancel in single.
#pragma once
#include "covariances.hpp"
#include "eigenvectors.hpp"

class Receivers {
 public:
  Covariances arrived;

  // Send x [AP][stream][size] through h [AP][user][user antenna][size], with y = hᴴx, or hᵀx if
  // `conjugate`. What user k gets is multiplied by `unit[k]`, if that is given.
  template <class T>
  void receive(const Row& row, const Complex<T>* h, const Complex<T>* x, size_t size,
               bool conjugate = false, const double* unit = nullptr) {
    const int K = row.users, Q = row.user_antennas, S = row.streams;
    arrived.reset(row), gains_.zeros(2, K * Q), own_.resize(K * S, Q), summed_.resize(K, Q);
    Gain *each = gains_[0], *joint = gains_[1];
    auto arrive = [&](int i, Gain* gain, double share) {
      FOR (k, K)
        FOR (q, Q) summed_[k][q] = (unit ? unit[k] : 1) * summed(gain[k * Q + q]);
      FOR (n, K * Q) gain[n] = Gain{};
      FOR (k, K) arrived.add(k, i, summed_[k], share);
      std::copy_n(summed_[i / S], Q, own_[i]);
    };
    FOR (i, K * S) {
      for (int l : i % S ? cluster_ : row.cluster_of(i / S, cluster_)) {
        add_gains(&h[l * size * K * Q].re, &x[(size_t(l) * K * S + i) * size].re, 2 * size, K * Q,
                  conjugate, row.share == 1 ? joint : each);
        if (row.share == 1) continue;
        FOR (n, row.coherent ? K * Q : 0) joint[n] = joint[n] + each[n];
        arrive(i, each, 1 - row.share);
      }
      if (row.coherent) arrive(i, joint, row.share);
    }
  }

  // The first combiners, [user][stream][user antenna], which collect most from the user's own APs.
  const Double* strongest_modes(const Row& row) {
    const int Q = row.user_antennas, S = row.streams;
    modes_.zeros(row.users * S, Q), one_.resize(Q);
    FOR (k, row.users) {
      eigen_.matrix.zeros(Q, Q);
      for (int l : row.cluster_of(k, cluster_))
        FOR (n, row.chains) {
          FOR (q, Q) one_[q] = {row.channel(l, k, q)[n].re, row.channel(l, k, q)[n].im};
          FOR (q, Q)
            FOR (p, Q) eigen_.matrix[q][p].add(conj(one_[q]), one_[p]);
        }
      eigen_.find(Q);
      FOR (s, S)
        if (eigen_.value(s) > 1e-11 * eigen_.value(0))
          std::copy_n(eigen_.vector(s), Q, modes_[k * S + s]);
    }
    return modes_[0];
  }

  // Rotate each user's streams in z [AP][stream][chain], so that their combiners part them.
  void diagonalise(const Row& row, Single* z) {
    const size_t K = row.users, Q = row.user_antennas, S = row.streams, R = row.chains;
    if (S == 1 || row.share < 1) return;
    receive(row, row.h, z, R);
    noise_.assign(K, 1);
    FOR (l, row.error ? row.aps : 0) {
      const double power = inner(z + l * K * S * R, z + l * K * S * R, K * S * R);
      FOR (k, K) noise_[k] += row.error[l * K + k] * power;
    }
    FOR (k, K) {
      const Double* root = arrived.factor(k, noise_[k], [](int) { return false; });
      FOR (s, S) solve_lower(root, own_[k * S + s], Q);
      eigen_.matrix.zeros(S, S);
      FOR (s, S)
        FOR (t, S)
          FOR (q, Q) eigen_.matrix[s][t].add(conj(own_[k * S + s][q]), own_[k * S + t][q]);
      eigen_.find(S);
      for (int l : row.cluster_of(k, cluster_))
        FOR (n, R) {
          Single* entries = z + (l * K + k) * S * R + n;
          FOR (s, S) one_[s] = {entries[s * R].re, entries[s * R].im};
          FOR (t, S) {
            Double total{};
            FOR (s, S) total.add(one_[s], eigen_.vector(t)[s]);
            entries[t * R] = {float(total.re), float(total.im)};
          }
        }
    }
  }

 private:
  using Gain = Complex<Half>;  // whose lanes are still to be summed
  Table<Gain> gains_;
  Table<Double> own_, modes_;  // [stream][user antenna]
  Table<Double> summed_;       // [user][user antenna]
  std::vector<Double> one_;
  std::vector<Gain> sent_;
  std::vector<double> noise_;
  std::vector<int> cluster_;
  Eigenvectors eigen_;

  // Both parts are summed in one vector: the real one in its even lanes.
  static Double summed(Gain x) {
    const auto is_odd = lanes<Half>([](int j) { return j % 2; }) > 0;
    const Half both = folded((is_odd ? x.im : x.re) + swapped<1>(is_odd ? x.re : x.im), 2);
    return {both[0], both[1]};
  }

  // Half a vector's worth of x, as doubles. Its lanes are real and imaginary parts in turn.
  template <class T>
  INLINE static Half part(const T* x, int count = W / 2) {
    Half values{};
    FOR (j, count) values[j] = x[j];
    return values;
  }

  // gain[k] += h_kᴴ x for that many channels, each of `size` reals.
  template <class T>
  void add_gains(const T* h, const T* x, size_t size, int count, bool conjugate, Gain* gain) {
    const int whole = size / (W / 2), rest = size % (W / 2);
    const Half odd = lanes<Half>([](int j) { return j % 2 ? -1 : 1; });
    sent_.resize(whole + 1);
    FOR (n, whole + (rest > 0)) {
      Half entries = n < whole ? part(x + n * W / 2) : part(x + n * W / 2, rest);
      const Half turned = swapped<1>(entries);
      sent_[n] = conjugate ? Gain{odd * entries, turned} : Gain{entries, odd * turned};
    }
    FOR (n, count / 4) add_tile<4>(h + 4 * n * size, size, gain + 4 * n);
    FOR (n, count % 4) add_tile<1>(h + (count - 1 - n) * size, size, gain + count - 1 - n);
    FOR (k, rest ? count : 0)
      gain[k] = gain[k] + part(h + (k + 1) * size - rest, rest) * sent_[whole];
  }
  template <int TILE, class T>
  INLINE void add_tile(const T* h, size_t size, Gain* gain) const {  // its sums stay in registers
    Gain total[TILE];
    UNROLLED (k, TILE) total[k] = gain[k];
    FOR (n, size / (W / 2))
      UNROLLED (k, TILE) total[k] = total[k] + part(h + k * size + n * W / 2) * sent_[n];
    UNROLLED (k, TILE) gain[k] = total[k];
  }
};
