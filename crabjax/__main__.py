from crabjax.cli import main

main()
