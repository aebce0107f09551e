// Complex numbers, with one in each lane.
#pragma once
#include "dialect.h"

struct Complex {
  reals re, im;
  INLINE reals size() const { return abs(re) + abs(im); }
};
INLINE Complex operator+(const Complex& a, const Complex& b) { return {a.re + b.re, a.im + b.im}; }
INLINE Complex operator-(const Complex& a, const Complex& b) { return {a.re - b.re, a.im - b.im}; }
INLINE Complex operator*(const reals& a, const Complex& b) { return {a * b.re, a * b.im}; }
INLINE Complex operator*(const Complex& a, const Complex& b) {
  return {a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re};
}
INLINE Complex multiply_add(const Complex& a, const Complex& b, const Complex& c) {
  return {a.re * b.re + (c.re - a.im * b.im), a.re * b.im + (c.im + a.im * b.re)};
}
INLINE Complex operator/(const Complex& a, const Complex& b) {
  return reciprocal(b.re * b.re + b.im * b.im) * (a * Complex{b.re, -b.im});
}
