from odesweep.cli import main

main()
