/* The innermost loops of null_tail.pyx. */
#include "vector_math.h"

#define CW_NODES 16

/* The integrand at CW_NODES points t + x + iy of the contour, relative to its value at t, and a
   bound on its size. The form is centred on t and scaled to the saddle's width. `growth` is exp of
   each point's argument. */
CW_CLONES static void cw_nodes(double *restrict value, double *restrict size,
                               const double *restrict growth, const double *restrict a,
                               ptrdiff_t m, double rest, double half_rest, double pole, double bend)
{
    double x[CW_NODES], y[CW_NODES], cosh[CW_NODES], real[CW_NODES], imag[CW_NODES];
    double turns[CW_NODES], doublings[CW_NODES];
#pragma omp simd
    for (int k = 0; k < CW_NODES; k++) {
        double shrink = 1 / growth[k];
        cosh[k] = (growth[k] + shrink) / 2;
        y[k] = (growth[k] - shrink) / 2;
        x[k] = bend * (cosh[k] - 1);
        real[k] = 1;
        imag[k] = turns[k] = doublings[k] = 0;
    }
    for (ptrdiff_t j = 0; j < m; j++) {
        /* Each factor turns the product by less than half a turn, against the sign of a[j]. */
        double rising = a[j] < 0, falling = a[j] > 0;
#pragma omp simd
        for (int k = 0; k < CW_NODES; k++) {
            double along = 1 - a[j] * x[k], up = -a[j] * y[k], before = imag[k];
            imag[k] = real[k] * up + before * along;
            real[k] = real[k] * along - before * up;
            double crossed = (imag[k] < 0 ? 1.0 : 0.0) - (before < 0 ? 1.0 : 0.0);
            turns[k] += crossed * (crossed > 0 ? rising : falling);
        }
        if (j % 4 == 3 || j == m - 1) { /* four factors cannot overflow */
#pragma omp simd
            for (int k = 0; k < CW_NODES; k++) {
                double exponent = cw_exponent(fabs(real[k]) + fabs(imag[k]));
                real[k] *= cw_power_of_two(-exponent);
                imag[k] *= cw_power_of_two(-exponent);
                doublings[k] += exponent;
            }
        }
    }
#pragma omp simd
    for (int k = 0; k < CW_NODES; k++) {
        double along = -rest * x[k], up = -rest * y[k], sine, cosine;
        double angle = -cw_angle(imag[k], real[k]) / 2 - CW_PI * turns[k];
        double log_size = -doublings[k] * ((CW_LN2_HIGH + CW_LN2_LOW) / 2);
        angle -= half_rest * cw_angle(up, 1 + along);
        log_size -= half_rest * cw_ln_one_plus(along * (2 + along) + up * up) / 2;
        log_size = log_size < -700 ? -700 : log_size > 700 ? 700 : log_size;
        cw_sine_cosine(angle, &sine, &cosine);
        /* Times the contour's own slope over i, and over the pole's factor. */
        along = 1 + pole * x[k];
        up = pole * y[k];
        double below = sqrt(sqrt(real[k] * real[k] + imag[k] * imag[k])) * (along * along + up * up);
        double norm = cw_exp(log_size) / below;
        double first = cosh[k] * along - bend * y[k] * up, second = -bend * y[k] * along - cosh[k] * up;
        size[k] = norm * (fabs(first) + fabs(second));
        value[k] = norm * (first * cosine - second * sine);
    }
}

#define CW_FIXED_NODES 24

/* A contour that many units share: its points u, and the factor of the integrand that is common. */
typedef struct {
    double u_real[CW_FIXED_NODES], u_imag[CW_FIXED_NODES];
    double real[CW_FIXED_NODES], imag[CW_FIXED_NODES];
} cw_contour;

/* The real part of that factor over sqrt(prod(1 + a u)), at each point. No point is below the axis. */
CW_CLONES static void cw_fixed_nodes(double *restrict value, const cw_contour *restrict on,
                                     const double *restrict a, ptrdiff_t m)
{
    double real[CW_FIXED_NODES], imag[CW_FIXED_NODES], sign[CW_FIXED_NODES];
    for (int k = 0; k < CW_FIXED_NODES; k++) {
        real[k] = sign[k] = 1;
        imag[k] = 0;
    }
    for (ptrdiff_t j = 0; j < m; j++) {
        /* The root changes sign whenever the product crosses the negative axis. */
        double crossing = a[j] > 0 ? 1 : -1;
#pragma omp simd
        for (int k = 0; k < CW_FIXED_NODES; k++) {
            double along = 1 + a[j] * on->u_real[k], up = a[j] * on->u_imag[k], before = imag[k];
            imag[k] = real[k] * up + before * along;
            real[k] = real[k] * along - before * up;
            double crossed = (imag[k] < 0 ? 1.0 : 0.0) - (before < 0 ? 1.0 : 0.0);
            sign[k] = crossed == crossing ? -sign[k] : sign[k];
        }
    }
#pragma omp simd
    for (int k = 0; k < CW_FIXED_NODES; k++) {
        /* The root is (along + i up) / sqrt(2 sum). */
        double size = sqrt(real[k] * real[k] + imag[k] * imag[k]), sum = size + fabs(real[k]);
        double along = real[k] < 0 ? fabs(imag[k]) : sum;
        double up = real[k] < 0 ? (imag[k] < 0 ? -sum : sum) : imag[k];
        value[k] = sign[k] * (on->real[k] * along + on->imag[k] * up) / (size * sqrt(2 * sum));
    }
}
