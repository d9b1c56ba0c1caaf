! Strong-constraint 4D-Var with an exported model. It recovers all three variables at the start of a
! window from noisy observations of the first alone. run.sh builds and runs it.
!
!   ./assimilate [SEED] < truth.txt
!
! The input is the true state at each step. analysis.txt gets the time, the truth, the first guess's
! forecast, the analysis and the observation.
program assimilate
  use, intrinsic :: iso_fortran_env, only: dp => real64
  use surrogate
  implicit none
  integer, parameter :: d = surrogate_dim, steps = 50
  real(dp), parameter :: noise = 0.5_dp, guess_error = 3.0_dp  ! standard deviations
  real(dp) :: truth(d, 0:steps), first(d, 0:steps), last(d, 0:steps), observed(0:steps)
  real(dp) :: guess(d), u(d)
  integer :: n, unit

  call seed_from_argument()
  read (*, *) truth
  observed = truth(1, :) + noise * normal(steps + 1)
  guess = truth(:, 0) + guess_error * normal(d)

  u = guess
  call minimise(u)

  first = forecast(guess)
  last = forecast(u)
  print "(a, 3f10.4)", "True start:         ", truth(:, 0)
  print "(a, 3f10.4)", "First guess:        ", guess
  print "(a, 3f10.4)", "Analysis:           ", u
  print "(a, f10.4)", "RMS error, guess:   ", sqrt(sum((first - truth)**2) / size(truth))
  print "(a, f10.4)", "RMS error, analysis:", sqrt(sum((last - truth)**2) / size(truth))
  open (newunit=unit, file="analysis.txt", action="write", status="replace")
  write (unit, "(11es16.7)") &
    (n * surrogate_dt, truth(:, n), first(:, n), last(:, n), observed(n), n=0, steps)
  close (unit)

contains

  function forecast(start) result(states)
    real(dp), intent(in) :: start(d)
    real(dp) :: states(d, 0:steps)
    integer :: k

    states(:, 0) = start
    do k = 0, steps - 1
      call surrogate_step(states(:, k), k * surrogate_dt, next=states(:, k + 1))
    end do
  end function forecast

  ! The cost of a start state over the first `window` steps, and its gradient by the adjoint.
  subroutine evaluate(start, window, cost, gradient)
    real(dp), intent(in) :: start(d)
    integer, intent(in) :: window
    real(dp), intent(out) :: cost, gradient(d)
    real(dp) :: states(d, 0:steps), misfit(0:steps), later(d)
    integer :: k

    states = forecast(start)
    misfit = (states(1, :) - observed) / noise
    cost = (sum(misfit(:window)**2) + sum((start - guess)**2) / guess_error**2) / 2
    gradient = 0
    do k = window, 1, -1
      later = gradient
      later(1) = later(1) + misfit(k) / noise
      call surrogate_adjoint(states(:, k - 1), (k - 1) * surrogate_dt, w=later, jtw=gradient)
    end do
    gradient(1) = gradient(1) + misfit(0) / noise
    gradient = gradient + (start - guess) / guess_error**2
  end subroutine evaluate

  ! BFGS with backtracking. The window grows, since a long one has local minima far from the truth.
  subroutine minimise(x)
    real(dp), intent(inout) :: x(d)
    real(dp) :: inverse(d, d), cost, gradient(d), new_cost, new_gradient(d), s(d), y(d), hy(d), sy
    integer :: window, iteration, halving, j

    print "(a)", "Steps  Iterations      Cost  Gradient"
    inverse = 0
    do j = 1, d
      inverse(j, j) = noise**2 / steps
    end do
    do window = 10, steps, 10
      call evaluate(x, window, cost, gradient)
      do iteration = 1, 100
        s = -matmul(inverse, gradient)
        do halving = 1, 40
          call evaluate(x + s, window, new_cost, new_gradient)
          if (new_cost <= cost + 1e-4_dp * dot_product(gradient, s)) exit
          s = s / 2
        end do
        y = new_gradient - gradient
        x = x + s
        cost = new_cost
        gradient = new_gradient
        if (norm2(gradient) < 1e-4_dp) exit
        sy = dot_product(s, y)
        if (sy <= 0) cycle
        hy = matmul(inverse, y)
        do j = 1, d
          inverse(:, j) = inverse(:, j) &
            + ((1 + dot_product(y, hy) / sy) * s * s(j) - hy * s(j) - s * hy(j)) / sy
        end do
      end do
      print "(i5, i12, f10.3, es10.1)", window, iteration, cost, norm2(gradient)
    end do
  end subroutine minimise

  function normal(count)
    integer, intent(in) :: count
    real(dp) :: normal(count), a(count), b(count)

    call random_number(a)
    call random_number(b)
    normal = sqrt(-2 * log(1 - a)) * cos(8 * atan(1.0_dp) * b)
  end function normal

  subroutine seed_from_argument()
    character(len=16) :: word
    real(dp) :: discarded(100)
    integer :: seed, length, k

    word = "32"
    if (command_argument_count() > 0) call get_command_argument(1, word)
    read (word, *) seed
    call random_seed(size=length)
    call random_seed(put=[(seed + k, k=1, length)])
    call random_number(discarded)  ! the first numbers of nearby seeds are alike
  end subroutine seed_from_argument

end program assimilate
