// Goldfarb and Idnani's dual active-set method (Mathematical Programming 27, 1983).
//
// Given a positive semidefinite H, it finds multipliers a such that b = Ha + c lies between the
// bounds, with a >= 0 where b is at its lower bound, a <= 0 at its upper one, and a = 0 between.
// The worst row is brought to its bound by its own multiplier, while the active rows stay at
// theirs. An active row leaves as soon as its multiplier reaches zero.
//
// With LL' the active part of H, the rows W = L^-1 H[active, :] are kept up to date. A row that
// enters adds one to them, and a row that leaves is rotated out.
#pragma once

#include "arithmetic.h"
#include "vectors.h"

namespace jaxlm {
namespace {

template <typename T>
class ActiveSet {
 public:
  // If the rows contradict each other, `a` is a huge multiple of the ray that shows it. If there
  // is no answer for another reason, `a` is NaN.
  static void Solve(int order, const T* H, const T* c, const T* lower, const T* upper, T* a, T* b,
                    T* scratch) {
    ActiveSet method(order, H, c, lower, upper, a, b, scratch);
    if (method.Run()) return;
    for (int i = 0; i < order; ++i) a[i] = __builtin_nan("");
  }

 private:
  static constexpr bool kDouble = sizeof(T) == 8;
  // A violation below this fraction of the problem's numbers is rounding error.
  static constexpr T kNoise = kDouble ? 3e-13 : 3e-6;
  // A few ulps.
  static constexpr T kRounding = kDouble ? 4e-15 : 2e-6;
  // A pivot below this fraction of its diagonal entry marks a row that depends on the active ones.
  static constexpr T kDependent = kDouble ? 1e-12 : 1e-5;
  // Beside the largest, a smaller entry of a ray and a smaller contradiction are not believed.
  static constexpr T kDoubtful = kDouble ? 1e-8 : 1e-4;
  // The method ends on its own in exact arithmetic. This many moves for each row end any cycle.
  static constexpr int kMovesEach = 20;
  static constexpr T kInfinity = __builtin_inf();

  ActiveSet(int order, const T* H, const T* c, const T* lower, const T* upper, T* a, T* b,
            T* scratch)
      : m(order),
        H(H),
        c(c),
        lower(lower),
        upper(upper),
        a(a),
        b(b),
        W(scratch),
        L(W + (m + 1) * m),
        size(L + (m + 1) * m),
        weight(size + m),
        side(weight + m),
        violations(side + m),
        shift(violations + m) {}

  T Bound(int i) const { return side[i] > 0 ? lower[i] : upper[i]; }

  bool Run() {
    for (int i = 0; i < m; ++i) {
      if (!(Abs(c[i]) < kInfinity && H[i * m + i] >= 0 && lower[i] <= upper[i])) return false;
      size[i] = H[i * m + i] > 0 ? Sqrt(H[i * m + i]) : 1;
      weight[i] = 1 / size[i];
      level = Max(level, Abs(c[i]) * weight[i]);
      a[i] = side[i] = 0;
      b[i] = c[i];
    }
    // Equations never leave, so they enter first.
    for (int i = 0; i < m && !contradicted; ++i) {
      if (lower[i] == upper[i] && !Enter(i)) return false;
    }
    for (int row; !contradicted && (row = WorstRow()) >= 0;) {
      if (!Enter(row)) return false;
    }
    if (!contradicted) Refine();
    return Dot(b, b, m) >= 0;  // NaN in H would have hidden a violation.
  }

  int WorstRow() {
    typename Simd<T>::Vector most = {};
    Along<T>(m, [&](auto load, auto store) {
      const auto violation = Max(load(lower) - load(b), load(b) - load(upper)) * load(weight);
      store(violations, violation);
      most = Max(violation, most);
    });
    T worst = 0;
    for (int lane = 0; lane < Simd<T>::kLanes; ++lane) worst = Max<T>(most[lane], worst);
    if (!(worst > kNoise * level)) return -1;
    int row = 0;
    while (violations[row] != worst) ++row;
    return row;
  }

  // For each unit of a[p], the active multipliers fall by `shift` and b rises by the result.
  T* Respond(int p) {
    T *column = L + count * m, *response = W + count * m;
    for (int k = 0; k < count; ++k) shift[k] = column[k] = W[k * m + p];
    Copy(H + p * m, response, m);
    SubtractRows(column, W, count, response, m, m);
    SolveTransposed();
    return response;
  }

  bool Enter(int p) {
    const T sign = side[p] = b[p] < lower[p] ? 1 : -1;
    while (++moves <= kMovesEach * m) {
      T *column = L + count * m, *response = Respond(p);
      const T pivot = response[p], gap = sign * (Bound(p) - b[p]), diagonal = size[p] * size[p];
      if (!(pivot > -Sqrt(kDependent) * diagonal)) return false;
      const bool dependent = pivot <= kDependent * diagonal;
      if (dependent && a[p] == 0 && gap <= kDoubtful * level * size[p]) {
        side[p] = weight[p] = 0;
        return true;
      }
      T length = dependent ? kInfinity : gap / pivot;
      const int leaving = Blocking(sign, dependent ? kDoubtful * size[p] : 0, length);
      if (length == kInfinity) {
        Contradict(p, sign * Max(level, gap / size[p]) / (kDoubtful * size[p]));
        return true;
      }
      a[p] += sign * length;
      for (int k = 0; k < count; ++k) a[active[k]] -= sign * length * shift[k];
      if (!dependent) AddMultiple(sign * length, response, b, m);
      if (leaving < 0) {
        const T scale = 1 / Sqrt(pivot);
        Along<T>(m, [=](auto load, auto store) { store(response, scale * load(response)); });
        column[count] = scale;  // L holds the reciprocals of its diagonal.
        level = Max(level, Abs(a[p]) * size[p]);
        weight[p] = 0;
        active[count++] = p;
        return true;
      }
      a[active[leaving]] = 0;
      Leave(leaving);
    }
    return false;
  }

  // The active inequality whose multiplier reaches zero within `length`, which it then shortens.
  int Blocking(T sign, T negligible, T& length) const {
    int first = -1;
    for (int k = 0; k < count; ++k) {
      const int i = active[k];
      const T fall = sign * side[i] * shift[k], room = Max<T>(side[i] * a[i], 0);
      if (lower[i] < upper[i] && fall * size[i] > negligible && room < length * fall) {
        length = room / fall;
        first = k;
      }
    }
    return first;
  }

  void Leave(int place) {
    const int p = active[place];
    side[p] = 0;
    weight[p] = 1 / size[p];
    for (--count; place < count; ++place) {
      const int next = active[place] = active[place + 1];
      T *top = W + place * m, *bottom = top + m;
      const T scale = 1 / Sqrt(top[next] * top[next] + bottom[next] * bottom[next]);
      const T cosine = top[next] * scale, sine = bottom[next] * scale;
      Along<T>(m, [=](auto load, auto store) {
        const auto above = load(top), below = load(bottom);
        store(top, cosine * above + sine * below);
        store(bottom, cosine * below - sine * above);
      });
      for (int k = 0; k < place; ++k) L[place * m + k] = W[k * m + next];
      L[place * m + place] = scale;
    }
  }

  void Contradict(int p, T length) {
    contradicted = true;
    WriteRay(p, length);
    // Ill-conditioned rows that have no part in the ray spoil it, so it is found again without.
    for (int k = count - 1; k >= 0; --k) {
      if (Abs(shift[k]) * size[active[k]] < Sqrt(kDoubtful) * size[p]) Leave(k);
    }
    if (Respond(p)[p] <= kRounding * H[p * m + p]) WriteRay(p, length);
  }

  void WriteRay(int p, T length) {
    for (int i = 0; i < m; ++i) a[i] = 0;
    for (int k = 0; k < count; ++k) a[active[k]] = -length * shift[k];
    a[p] = length;
  }

  // Removes the rounding errors that the moves have gathered, and puts b exactly on its bounds.
  void Refine() {
    for (int i = 0; i < m; ++i) b[i] = c[i];
    for (int k = 0; k < count; ++k) AddMultiple(a[active[k]], H + active[k] * m, b, m);
    for (int k = 0; k < count; ++k) {
      const T miss = b[active[k]] - Bound(active[k]);
      shift[k] = (miss - Dot(L + k * m, shift, k)) * L[k * m + k];
    }
    SubtractRows(shift, W, count, b, m, m);
    SolveTransposed();
    for (int i = 0; i < m; ++i) b[i] = b[i] > upper[i] ? upper[i] : Max(lower[i], b[i]);
    for (int k = 0; k < count; ++k) {
      a[active[k]] -= shift[k];
      b[active[k]] = Bound(active[k]);
    }
  }

  void SolveTransposed() {
    for (int k = count - 1; k >= 0; --k) {
      shift[k] *= L[k * m + k];
      AddMultiple(-shift[k], L + k * m, shift, k);
    }
  }

  const int m;
  const T *H, *c, *lower, *upper;
  T *a, *b, *W, *L;
  // Each row's length, the weight of its violation (0 while it is active), and its bound: 1 for
  // the lower and -1 for the upper.
  T *size, *weight, *side;
  T *violations, *shift;
  int active[1 << kIndexBits], count = 0, moves = 0;
  T level = 0;
  bool contradicted = false;
};

}  // namespace
}  // namespace jaxlm
