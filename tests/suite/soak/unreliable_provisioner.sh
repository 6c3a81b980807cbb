# shellcheck shell=sh
# Fails at random, before or after its work, until the test creates the file `faults-stopped`.
# The process id is the random number. Exit code 75 is a temporary failure, and 1 a permanent one.
if [ ! -e faults-stopped ]; then
  case $(($$ % 23)) in
    0 | 1) exit 75 ;;
    2) behave; exit 75 ;;
    3) exit 1 ;;
    4) behave; exit 1 ;;
    5 | 6 | 7) sleep 0.3 ;;
  esac
fi
