! The functions of markovgls.h, which documents every argument. Compile this file with your program.
!
! Sizes are integer(c_int64_t). `where` counts rows and columns from 0, as in C. A workspace is an
! array of as many integer(c_int8_t) as the size function gives.
module markovgls
    use, intrinsic :: iso_c_binding, only: c_double, c_int, c_int8_t, c_int64_t
    implicit none

    enum, bind(c)
        enumerator :: MARKOVGLS_OK = 0, MARKOVGLS_BAD_ARGUMENT, MARKOVGLS_NOT_POSITIVE_DEFINITE
        enumerator :: MARKOVGLS_NOT_FINITE, MARKOVGLS_RANK_DEFICIENT
    end enum

    type, bind(c) :: markovgls_term
        real(c_double) :: variance, scale, quality
    end type

    interface
        integer(c_int64_t) function markovgls_workspace_size(m, p, k) bind(c)
            import
            integer(c_int64_t), value :: m, p, k
        end function

        integer(c_int64_t) function markovgls_partial_size(p, k) bind(c)
            import
            integer(c_int64_t), value :: p, k
        end function

        integer(c_int) function markovgls_factor(n, m, kb, ldkb, lower, gamma_out, alpha_out, &
                                                 workspace, where) bind(c)
            import
            integer(c_int64_t), value :: n, m, ldkb
            integer(c_int), value :: lower
            real(c_double), intent(in) :: kb(ldkb, *)
            real(c_double), intent(out) :: gamma_out(m, *), alpha_out(*)
            integer(c_int8_t) :: workspace(*)
            integer(c_int64_t), intent(out) :: where
        end function

        integer(c_int) function markovgls_precision(n, m, kb, ldkb, lower, ab_out, ldab, &
                                                    workspace, where) bind(c)
            import
            integer(c_int64_t), value :: n, m, ldkb, ldab
            integer(c_int), value :: lower
            real(c_double), intent(in) :: kb(ldkb, *)
            real(c_double), intent(inout) :: ab_out(ldab, *)
            integer(c_int8_t) :: workspace(*)
            integer(c_int64_t), intent(out) :: where
        end function

        integer(c_int) function markovgls_whiten(n, m, gamma, alpha, k, z, ldz, white_out, &
                                                 ldwhite, where) bind(c)
            import
            integer(c_int64_t), value :: n, m, k, ldz, ldwhite
            real(c_double), intent(in) :: gamma(m, *), alpha(*), z(ldz, *)
            real(c_double), intent(inout) :: white_out(ldwhite, *)
            integer(c_int64_t), intent(out) :: where
        end function

        integer(c_int) function markovgls_accumulate(n, m, kb, ldkb, lower, skip, p, x, ldx, k, &
                                                     y, ldy, partial, workspace, where) bind(c)
            import
            integer(c_int64_t), value :: n, m, ldkb, skip, p, ldx, k, ldy
            integer(c_int), value :: lower
            real(c_double), intent(in) :: kb(ldkb, *), x(ldx, *), y(ldy, *)
            real(c_double), intent(inout) :: partial(*)
            integer(c_int8_t) :: workspace(*)
            integer(c_int64_t), intent(out) :: where
        end function

        integer(c_int) function markovgls_merge(p, k, partial, other, workspace, where) bind(c)
            import
            integer(c_int64_t), value :: p, k
            real(c_double), intent(inout) :: partial(*)
            real(c_double), intent(in) :: other(*)
            integer(c_int8_t) :: workspace(*)
            integer(c_int64_t), intent(out) :: where
        end function

        integer(c_int) function markovgls_solve(p, k, partial, params_out, dispersion_out, &
                                                rss_out, logdet_out, workspace, where) bind(c)
            import
            integer(c_int64_t), value :: p, k
            real(c_double), intent(in) :: partial(*)
            real(c_double), intent(out) :: params_out(p, *), dispersion_out(p, *), rss_out(*)
            real(c_double), intent(out) :: logdet_out
            integer(c_int8_t) :: workspace(*)
            integer(c_int64_t), intent(out) :: where
        end function

        integer(c_int64_t) function markovgls_exact_workspace_size(count, p, k) bind(c)
            import
            integer(c_int64_t), value :: count, p, k
        end function

        integer(c_int) function markovgls_exact(n, t, count, terms, white, yerr, p, x, ldx, k, &
                                                y, ldy, partial, workspace, where) bind(c)
            import
            integer(c_int64_t), value :: n, count, p, ldx, k, ldy
            real(c_double), value :: white
            type(markovgls_term), intent(in) :: terms(*)
            real(c_double), intent(in) :: t(*), x(ldx, *), y(ldy, *)
            real(c_double), intent(in), optional :: yerr(*)
            real(c_double), intent(inout) :: partial(*)
            integer(c_int8_t) :: workspace(*)
            integer(c_int64_t), intent(out) :: where
        end function
    end interface
end module
