! The tangent-linear model of model.f90, for system.tangent.
!
!   gfortran -O2 -o tangent examples/fortran/tangent.f90
!   ./tangent INPUT DIRECTION OUTPUT DT
!
! It reads a state and a direction, and writes the step's Jacobian times that direction to OUTPUT.
program tangent
  use, intrinsic :: iso_fortran_env, only: dp => real64
  implicit none
  real(dp), parameter :: longest_step = 0.002_dp
  real(dp) :: z(6), k1(6), k2(6), k3(6), k4(6), dt, h  ! z is the state, and then the direction
  character(len=4096) :: word
  integer :: unit, steps, i

  if (command_argument_count() /= 4) error stop "usage: tangent INPUT DIRECTION OUTPUT DT"
  do i = 1, 2
    call get_command_argument(i, word)
    open (newunit=unit, file=word, status="old", action="read")
    read (unit, *) z(3 * i - 2:3 * i)
    close (unit)
  end do
  call get_command_argument(4, word)
  read (word, *) dt

  ! The direction takes the state's own Runge-Kutta steps, so the result is exact for them.
  steps = ceiling(dt / longest_step)
  h = dt / steps
  do i = 1, steps
    k1 = rates(z)
    k2 = rates(z + h / 2 * k1)
    k3 = rates(z + h / 2 * k2)
    k4 = rates(z + h * k3)
    z = z + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
  end do

  call get_command_argument(3, word)
  open (newunit=unit, file=word, status="new", action="write")
  write (unit, *) z(4:6)
  close (unit)

contains

  pure function rates(z)
    real(dp), intent(in) :: z(6)
    real(dp) :: rates(6)

    associate (u => z(1:3), w => z(4:6))
      rates(1) = 200 * tanh((u(2) - u(1)) / 20)
      rates(2) = u(1) * (28 - u(3)) - u(2)
      rates(3) = u(1) * u(2) - 8 * u(3) / 3
      rates(4) = 10 * (w(2) - w(1)) / cosh((u(2) - u(1)) / 20)**2
      rates(5) = w(1) * (28 - u(3)) - u(1) * w(3) - w(2)
      rates(6) = w(1) * u(2) + u(1) * w(2) - 8 * w(3) / 3
    end associate
  end function rates

end program tangent
