! A stepper that dynlearn calls by files: Lorenz's convection, with a torque that saturates.
!
!   gfortran -O2 -o model examples/fortran/model.f90
!   ./model INPUT OUTPUT DT
!
! It reads a state from INPUT, and writes the state DT later to OUTPUT.
program model
  use, intrinsic :: iso_fortran_env, only: dp => real64
  implicit none
  real(dp), parameter :: longest_step = 0.002_dp
  real(dp) :: u(3), k1(3), k2(3), k3(3), k4(3), dt, h
  character(len=4096) :: input, output, word
  integer :: unit, steps, i

  if (command_argument_count() /= 3) error stop "usage: model INPUT OUTPUT DT"
  call get_command_argument(1, input)
  call get_command_argument(2, output)
  call get_command_argument(3, word)
  read (word, *) dt

  open (newunit=unit, file=input, status="old", action="read")
  read (unit, *) u
  close (unit)

  steps = ceiling(dt / longest_step)
  h = dt / steps
  do i = 1, steps
    k1 = rates(u)
    k2 = rates(u + h / 2 * k1)
    k3 = rates(u + h / 2 * k2)
    k4 = rates(u + h * k3)
    u = u + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
  end do

  open (newunit=unit, file=output, status="new", action="write")
  write (unit, *) u
  close (unit)

contains

  pure function rates(u)
    real(dp), intent(in) :: u(3)
    real(dp) :: rates(3)

    rates(1) = 200 * tanh((u(2) - u(1)) / 20)
    rates(2) = u(1) * (28 - u(3)) - u(2)
    rates(3) = u(1) * u(2) - 8 * u(3) / 3
  end function rates

end program model
