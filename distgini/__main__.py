from distgini.cli import main

main()
