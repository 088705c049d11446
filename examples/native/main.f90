! A program without Python: a band inverse for LAPACK, and an exact fit.
!
!     gfortran $(python -m markovgls --fortran) main.f90 $(python -m markovgls --ldflags) -llapack
program main
    use markovgls
    implicit none
    integer(c_int64_t), parameter :: n = 1000, m = 4, p = 2, one = 1
    real(c_double) :: kb(m + 1, n), ab(m + 1, n), t(n), x(n, p), y(n, 1)
    real(c_double) :: params(p, 1), dispersion(p, p), rss(1), logdet
    real(c_double), allocatable :: partial(:)
    integer(c_int8_t), allocatable :: work(:)
    integer(c_int64_t) :: lag, j, row
    integer :: info

    do lag = 0, m  ! exp(-lag / 5) + white noise, in upper storage
        kb(m + 1 - lag, :) = exp(-lag / 5d0) + merge(0.1d0, 0d0, lag == 0)
    end do
    t = [(j, j = 0, n - 1)]
    x(:, 1) = 1
    x(:, 2) = t
    y(:, 1) = 3 + 0.01d0 * t + sin(t)
    allocate (work(markovgls_workspace_size(m, p, one) + markovgls_exact_workspace_size(one, p, one)))
    allocate (partial(markovgls_partial_size(p, one)), source=0d0)

    if (markovgls_precision(n, m, kb, m + 1, 0, ab, m + 1, work, row) /= MARKOVGLS_OK) error stop 2
    call dpbtrf("U", int(n), int(m), ab, int(m + 1), info)
    if (info /= 0) error stop 3
    print *, 2 * sum(log(ab(m + 1, :)))

    if (markovgls_exact(n, t, one, [markovgls_term(1d0, 5d0, 0d0)], 0.1d0, p=p, x=x, ldx=n, k=one, &
                        y=y, ldy=n, partial=partial, workspace=work, where=row) /= 0) error stop 4
    if (markovgls_solve(p, one, partial, params, dispersion, rss, logdet, work, row) /= 0) error stop 5
    print *, params, sqrt(dispersion(1, 1)), sqrt(dispersion(2, 2))
end program
